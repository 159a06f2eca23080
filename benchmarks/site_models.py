"""Small MODFLOW 6 models with a prior, data and a hazard, drawn at random, and the files that hold them.

A site is one layer between a river in the north and a regional head in the south, with a field of uncertain
conductivity. Heads were measured in a first, steady period. The hazard is a high or a low head in the periods
that follow. Besides the ordinary pathway, which the gradient at the posterior's centre shows, a site has up
to three of these kinds:

| Kind | What it adds |
|---|---|
| seasons | Further periods, each with its own uncertain recharge or river stage |
| drying | A well that may clog. It stops (no NEWTON), is throttled (NEWTON), or meets a head limit (MAW) |
| leak | A drain, a river or a general head whose conductance has a heavy tail |
| cells | Further watched cells, each with a well or an infiltration basin of uncertain rate |

Each is made about as likely to cause the hazard as the ordinary pathway, or likelier.
"""

import json
import math
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtri
from site_answers import Posterior, heads, scores, slopes

KINDS = ("seasons", "drying", "leak", "cells")
STAGE = 30.0  # m above the aquifer's base
REDUCTION = 0.1  # AUTO_FLOW_REDUCE: the share of a cell's thickness over which a well fades out


@dataclass
class Stress:
    """A package of the model. Its `arrays` are in the order of its file, with a value for each period."""

    name: str
    package: str
    cells: list[int]
    arrays: dict[str, np.ndarray]
    first: int = 1  # the period, from 0, in which it begins

    @property
    def is_well(self):
        return self.package in ("wel", "maw")


@dataclass
class Scalar:
    """An uncertain number. It acts on an array of a stress, or else on one cell's conductivity."""

    name: str
    stress: str | None
    array: str
    distribution: str = "lognorm"
    s: float = 0.0
    scale: float = 1.0
    apply: str = "multiply"
    period: int | None = None
    cell: int | None = None

    def value(self, normal):
        match self.distribution:
            case "lognorm":
                return self.scale * np.exp(self.s * normal)
            case "gumbel_r":
                return -self.scale * np.log(-log_ndtr(normal))
            case "gumbel_l":
                return self.scale * np.log(-log_ndtr(-normal))
        return self.scale * normal


@dataclass
class Site:
    """Cells count from 0, row by row. The unknowns are one standard normal for each cell and each scalar."""

    kinds: list[str]
    sign: int  # 1 if a high head is the hazard, and -1 if a low one is
    rarity: float  # the probability that the threshold is to have
    rows: int
    columns: int
    spacing: float
    conductivity: float
    std: float
    length: float
    convertible: bool
    newton: bool
    periods: int
    storage: float  # 0 if all periods are steady
    period_length: float = 90.0
    start: float = STAGE + 2.0
    stresses: list[Stress] = field(default_factory=list)
    scalars: list[Scalar] = field(default_factory=list)
    watched: list[int] = field(default_factory=list)
    observed: list[int] = field(default_factory=list)
    measured: np.ndarray = field(default_factory=lambda: np.zeros(0))
    error: float = 1.0

    def __post_init__(self):
        self.cells = self.rows * self.columns
        self.top = 2.0 * STAGE if self.convertible else STAGE - 5.0
        self.bottom = np.zeros(self.cells)
        self.places = np.column_stack(np.divmod(np.arange(self.cells), self.columns))
        distances = self.spacing * cdist(self.places, self.places)
        self.root = self.std * np.linalg.cholesky(np.exp(-distances / self.length))

    @property
    def size(self):
        return self.cells + len(self.scalars)

    @property
    def highest_score(self):
        """A low threshold stays above the watched cells' bottoms, below which no head tells from another."""
        return math.inf if self.sign > 0 else -self.bottom[self.watched].max() - 0.5

    def add_stress(self, name, package, cells, first=1, **arrays):
        arrays = {array: np.full(self.periods, rounded(value)) for array, value in arrays.items()}
        self.stresses.append(Stress(name, package, list(cells), arrays, first))
        return self.stresses[-1]

    def parameters(self, normals):
        """Return rows of the field's cells and the scalars, each in its own units."""
        scalars = (scalar.value(normals[:, self.cells + index]) for index, scalar in enumerate(self.scalars))
        return np.column_stack([normals[:, : self.cells] @ self.root.T, *scalars])

    def inputs(self, normals):
        """Return the conductivities by draw and cell, and each stress's arrays by draw and period."""
        parameters = self.parameters(normals)
        conductivity = self.conductivity * np.exp(parameters[:, : self.cells])
        values = {
            stress.name: {array: np.tile(row, (len(normals), 1)) for array, row in stress.arrays.items()}
            for stress in self.stresses
        }
        for scalar, numbers in zip(self.scalars, parameters[:, self.cells :].T, strict=True):
            if scalar.stress is None:
                conductivity[:, scalar.cell] *= numbers
                continue
            periods = slice(None) if scalar.period is None else slice(scalar.period, scalar.period + 1)
            part = values[scalar.stress][scalar.array][:, periods]
            (np.add if scalar.apply == "add" else np.multiply)(part, numbers[:, None], out=part)
        return conductivity, values

    def terms(self, stress, arrays):
        """Return a stress as the solver takes it: rate, conductance, level, floor and height.

        A cell gains rate + conductance * (level - max(head, floor)). A height above 0 instead makes the rate
        fade out as the head falls from floor + height to the floor.
        """
        match stress.package:
            case "rch":
                return arrays["recharge"] * self.spacing**2, 0.0, 0.0, 0.0, 0.0
            case "riv":
                return 0.0, arrays["cond"], arrays["stage"], arrays["rbot"], 0.0
            case "ghb":
                return 0.0, arrays["cond"], arrays["bhead"], -math.inf, 0.0
            case "drn":
                return 0.0, arrays["cond"], arrays["elev"], arrays["elev"], 0.0
            case "maw":
                return arrays["q"], 0.0, 0.0, arrays["limit"], -arrays["q"] / arrays["cond"]
        bottom = self.bottom[stress.cells[0]]
        fades = self.newton and stress.arrays["q"][-1] < 0.0
        return arrays["q"], 0.0, 0.0, bottom, REDUCTION * (self.top - bottom) * fades

    def falls_short(self, all_heads):
        """Return whether the drying well gives at most half its rate in some period, for each draw."""
        well = next(stress for stress in self.stresses if stress.name == "pump")
        *_, floor, height = self.terms(well, well.arrays)
        return ~(all_heads[:, :, well.cells[0]] > floor + 0.5 * height)[:, 1:].all(axis=1)


def rounded(value):
    return float(f"{value:.4g}")


def log_uniform(rng, low, high):
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def generate(seed, number):
    rng = np.random.default_rng([seed, number])
    kinds = [KINDS[index] for index in sorted(rng.permutation(4)[: rng.choice(4, p=[0.15, 0.45, 0.3, 0.1])])]
    drying = rng.choice(["stops", "throttled", "limited"], p=[0.5, 0.25, 0.25]) if "drying" in kinds else None
    site = _aquifer(rng, kinds, drying)
    radius = -ndtri(site.rarity)
    inner = [cell for cell, (row, _) in enumerate(site.places) if 1 < row < site.rows - 1]
    site.watched.append(int(rng.choice(inner)))
    pump = _place_pump(site, rng, drying) if drying else None
    _measure(site, rng)

    if pump:  # one that only slows must begin sooner to matter as much as one that stops
        _tune_pump(site, pump, radius + rng.uniform(-0.3, 0.5) - (drying != "stops"))
    elif site.sign < 0:
        rate = -site.conductivity * STAGE * rng.uniform(0.3, 1.5)
        site.add_stress("supply", "wel", [_beside(site, rng, itself=True)], q=rate)
        site.scalars.append(Scalar("demand", "supply", "q", s=log_uniform(rng, 0.05, 0.2)))
    level = _ordinary_level(site, radius + rng.uniform(0.0, 1.5))
    if "cells" in kinds:
        for _ in range(rng.integers(1, 4)):
            _add_cell(site, rng, level, radius + rng.uniform(0.0, 0.7))
    if "leak" in kinds:
        _add_leak(site, rng, level, radius + rng.uniform(0.0, 0.5))
    for period in range(1, site.periods):
        if all(scalar.period != period for scalar in site.scalars):
            _add_season(site, rng, period, level, radius + rng.uniform(0.0, 0.7))
    return site


def _aquifer(rng, kinds, drying):
    spacing = float(rng.choice([50.0, 80.0, 120.0]))
    convertible = bool(drying != "limited" if drying else rng.random() < 0.4)
    site = Site(
        kinds=[f"drying ({drying})" if kind == "drying" else kind for kind in kinds],
        sign=1 if rng.random() < (0.7 if drying else 0.5) else -1,
        rarity=log_uniform(rng, 1e-6, 1e-3),
        rows=int(rng.integers(6, 11)),
        columns=int(rng.integers(5, 8)),
        spacing=spacing,
        conductivity=log_uniform(rng, 2.0, 10.0),
        std=log_uniform(rng, 0.15, 0.8),
        length=spacing * log_uniform(rng, 1.5, 6.0),
        convertible=convertible,
        newton=bool(drying == "throttled" if drying else convertible and rng.random() < 0.5),
        periods=1 + (int(rng.integers(2, 5)) if "seasons" in kinds else 1),
        storage=log_uniform(rng, 0.01, 0.1) if rng.random() < 0.5 else 0.0,
    )
    transmissivity = site.conductivity * STAGE
    mound = rng.uniform(1.0, 3.0)
    recharge = 2.0 * transmissivity * mound / (site.rows * spacing) ** 2
    north, south = range(site.columns), range(site.cells - site.columns, site.cells)
    rain = site.add_stress("rain", "rch", range(site.cells), 0, recharge=recharge)
    bed = transmissivity * log_uniform(rng, 0.5, 5.0)
    site.add_stress("river", "riv", north, 0, stage=STAGE, cond=bed, rbot=1.0)
    edge = transmissivity * log_uniform(rng, 0.02, 0.3)
    site.add_stress("region", "ghb", south, 0, bhead=STAGE + rng.uniform(0.0, 3.0), cond=edge)
    site.scalars.append(Scalar("climate", "rain", "recharge", s=log_uniform(rng, 0.03, 0.15)))
    if rng.random() < 0.5:
        site.scalars.append(Scalar("bed", "river", "cond", s=log_uniform(rng, 0.2, 0.7)))

    worst = int(rng.integers(1, site.periods))  # the season that is nearest to the hazard in a usual year
    for period in range(1, site.periods):
        change = rng.uniform(0.1, 0.5) * site.sign * (1 if period == worst else -1)
        rain.arrays["recharge"][period] = rounded(recharge * (1.0 + change))
    site.scalars.append(Scalar("weather", "rain", "recharge", s=log_uniform(rng, 0.03, 0.15), period=worst))
    return site


def _beside(site, rng, itself):
    """Return a cell without a well next to the first watched one, or perhaps that one `itself`."""
    steps = np.abs(site.places - site.places[site.watched[0]]).sum(axis=1)
    wells = [stress.cells[0] for stress in site.stresses if stress.is_well]
    if itself and rng.random() < 0.5 and site.watched[0] not in wells:
        return site.watched[0]
    return int(rng.choice([cell for cell in np.flatnonzero(steps == 1) if cell not in wells]))


def _place_pump(site, rng, drying):
    """Add the drying well, on a rise of the aquifer's base or with a limit to its head."""
    cell = _beside(site, rng, itself=site.sign < 0)
    depth = rng.uniform(10.0, 20.0) * (1.0 if drying == "stops" else 0.5)
    lowest = rounded(heads(site, np.zeros((1, site.size)))[0, 0, cell] - depth)
    site.scalars.append(Scalar("clogging", None, "k", s=log_uniform(rng, 0.1, 0.6), cell=cell))
    if drying == "limited":
        screen = site.conductivity * STAGE * log_uniform(rng, 1.0, 5.0)
        return site.add_stress("pump", "maw", [cell], q=-1.0, cond=screen, limit=lowest)
    site.bottom[cell] = lowest
    site.scalars.append(Scalar("demand", "pump", "q", s=log_uniform(rng, 0.03, 0.2)))
    return site.add_stress("pump", "wel", [cell], q=-1.0)


def _measure(site, rng):
    """Take the heads of one draw from the prior, with errors of 5 to 100 % of the prior's spread."""
    count = rng.choice([0, 2, 4, 8, 16], p=[0.1, 0.2, 0.25, 0.25, 0.2])
    site.observed = sorted(map(int, rng.choice(np.flatnonzero(site.bottom == 0.0), count, replace=False)))
    if count:
        draws = heads(site, rng.standard_normal((100, site.size)), periods=1)[:, 0, site.observed]
        site.error = rounded(draws.std(axis=0).mean() * log_uniform(rng, 0.05, 1.0))
        site.measured = np.round(draws[0] + site.error * rng.standard_normal(count), 4)


def _towards(function, point, radius):
    """Return the point at this radius in the direction in which the function rises at `point`, if it does."""
    with np.errstate(invalid="ignore"):  # in a dry cell
        gradient = slopes(function, point)
    length = np.linalg.norm(gradient)
    return radius * gradient / length if 0.0 < length < math.inf else point


def _weakest(apply, suffices, low, high):
    """Apply the least strength between `low` and `high` that suffices, or else `high`."""
    for _ in range(12):
        middle = math.sqrt(low * high)
        apply(middle)
        low, high = (low, middle) if suffices() else (middle, high)
    apply(rounded(high))


def _tune_pump(site, pump, radius):
    """Choose the rate at which the well falls short at this distance from the posterior's centre."""
    posterior = Posterior(site)
    transmissivity = site.conductivity * STAGE
    pump.arrays["q"][:] = -0.3 * transmissivity
    point = np.zeros(site.size)
    for _ in range(2):
        point = _towards(lambda points: -posterior.heads(points)[:, -1, pump.cells[0]], 0.7 * point, radius)
        _weakest(
            lambda rate: pump.arrays["q"].fill(-rate),
            lambda point=point: site.falls_short(posterior.heads(point[None]))[0],
            0.01 * transmissivity,
            10.0 * transmissivity,
        )


def _ordinary_level(site, radius):
    """Return the highest score up to this radius, along the gradient at the posterior's centre."""
    posterior = Posterior(site)
    point = _towards(lambda points: scores(site, posterior.heads(points)), np.zeros(site.size), radius)
    ray = np.linspace(0.0, 1.0, 20)[:, None] * point
    return min(np.nanmax(scores(site, posterior.heads(ray))), site.highest_score)


def _tune(site, apply, bounds, level, radius, side=1, cell=0, period=None):
    """Choose the strength at which the last scalar, helped by the others, reaches the level at the radius."""
    posterior = Posterior(site)
    periods = slice(1, None) if period is None else slice(period, period + 1)

    def score(points):
        return (site.sign * posterior.heads(points)[:, periods, site.watched[cell]]).max(axis=1)

    point = side * radius * np.eye(site.size)[-1]
    _weakest(apply, lambda: not score(point[None])[0] < level, *bounds)
    point = _towards(score, 0.9 * point, radius)
    _weakest(apply, lambda: not score(point[None])[0] < level, *bounds)


def _add_cell(site, rng, level, radius):
    taken = [*site.watched, *(stress.cells[0] for stress in site.stresses if stress.is_well)]
    distances = cdist(site.places, site.places[taken]).min(axis=1)
    cell = int(rng.choice(np.flatnonzero(distances >= min(2.5, distances.max()))))
    site.watched.append(cell)
    name = f"well_{len(site.watched)}"
    well = site.add_stress(name, "wel", [cell], q=site.sign)
    site.scalars.append(Scalar(f"rate_{len(site.watched)}", name, "q", s=log_uniform(rng, 0.15, 0.8)))
    bounds = site.conductivity * STAGE * np.array([1e-3, 5.0])
    _tune(site, lambda rate: well.arrays["q"].fill(site.sign * rate), bounds, level, radius, cell=-1)


def _add_leak(site, rng, level, radius):
    """Add a canal above the level, or a tunnel below it."""
    cell = _beside(site, rng, itself=True)
    head = max(site.sign * (level + rng.uniform(3.0, 10.0)), site.bottom[cell] + 1.0)
    if rng.random() < 0.4:
        leak = site.add_stress("leak", "ghb", [cell], bhead=head, cond=1.0)
    elif site.sign > 0:
        leak = site.add_stress("leak", "riv", [cell], stage=head, cond=1.0, rbot=head - rng.uniform(2.0, 8.0))
    else:
        leak = site.add_stress("leak", "drn", [cell], elev=head, cond=1.0)
    site.scalars.append(Scalar("lining", "leak", "cond", s=log_uniform(rng, 1.0, 2.5)))
    bounds = site.conductivity * STAGE * np.array([1e-8, 0.02])
    _tune(site, leak.arrays["cond"].fill, bounds, level, radius)


def _add_season(site, rng, period, level, radius):
    """Add a flood or a low river, or a wet or a dry spell. It is at most 8 m, or 10 times the recharge."""
    distribution = str(rng.choice(["norm", "gumbel_r", "lognorm"] if site.sign > 0 else ["norm", "gumbel_l"]))
    if rng.random() < 0.5:
        name, stress, array, most = f"stage_{period + 1}", "river", "stage", 8.0
    else:
        name, stress, array = f"recharge_{period + 1}", "rain", "recharge"
        most = 10.0 * site.stresses[0].arrays["recharge"][0]
    scalar = Scalar(name, stress, array, distribution, log_uniform(rng, 0.4, 1.0), apply="add", period=period)
    site.scalars.append(scalar)
    bounds = most / abs(scalar.value(site.sign * radius)) * np.array([1e-3, 1.0])
    _tune(site, lambda scale: setattr(scalar, "scale", scale), bounds, level, radius, site.sign, 0, period)


def _block(name, *lines):
    return "".join(f"{line}\n" for line in (f"BEGIN {name}", *filter(None, lines), f"END {name.split()[0]}"))


def _array(name, values):
    return f"{name}\nINTERNAL\n{' '.join(map(str, values))}"


def _cell(site, cell):
    """Return the layer, the row and the column, from 1."""
    return [1, *(int(index) + 1 for index in site.places[cell])]


def _stress_file(site, stress, arrays):
    cells = [" ".join(map(str, _cell(site, cell))) for cell in stress.cells]
    periods = range(stress.first, site.periods)
    if stress.package == "rch":
        blocks = (_block(f"PERIOD {p + 1}", f"RECHARGE\nCONSTANT {arrays['recharge'][p]}") for p in periods)
        return _block("OPTIONS", "READASARRAYS") + "".join(blocks)
    if stress.package == "maw":
        rate, conductance, limit = (values[-1] for values in arrays.values())
        return (
            _block("OPTIONS", "NO_WELL_STORAGE")
            + _block("DIMENSIONS", "NMAWWELLS 1")
            + _block("PACKAGEDATA", f"1 0.1 0.0 {site.start} SPECIFIED 1")
            + _block("CONNECTIONDATA", f"1 1 {cells[0]} {site.top} 0.0 {conductance} 0.0")
            + _block("PERIOD 2", f"1 RATE {rate}", f"1 HEAD_LIMIT {limit}")
        )
    text = _block("OPTIONS", f"AUTO_FLOW_REDUCE {REDUCTION}" * (stress.is_well and site.newton))
    text += _block("DIMENSIONS", f"MAXBOUND {len(cells)}")
    for period in periods:
        numbers = " ".join(str(values[period]) for values in arrays.values())
        text += _block(f"PERIOD {period + 1}", *(f"{cell} {numbers}" for cell in cells))
    return text


def model_files(site, normals=None):
    """Return the text of each of MODFLOW's files, as the user has them or for one draw."""
    conductivity = np.full(site.cells, site.conductivity)
    values = {stress.name: stress.arrays for stress in site.stresses}
    if normals is not None:
        (conductivity,), drawn = site.inputs(normals[None])
        values = {name: {array: rows[0] for array, rows in drawn[name].items()} for name in drawn}
    sizes = (f"{name}\nCONSTANT {site.spacing}" for name in ("DELR", "DELC"))
    cell_type = f"CONSTANT {int(site.convertible)}"
    packages = {
        "site.dis": _block("OPTIONS", "LENGTH_UNITS meters", "NOGRB")
        + _block("DIMENSIONS", "NLAY 1", f"NROW {site.rows}", f"NCOL {site.columns}")
        + _block("GRIDDATA", *sizes, f"TOP\nCONSTANT {site.top}", _array("BOTM", site.bottom)),
        "site.ic": _block("GRIDDATA", f"STRT\nCONSTANT {site.start}"),
        "site.npf": _block("GRIDDATA", f"ICELLTYPE\n{cell_type}", _array("K", conductivity)),
        "site.oc": _block("OPTIONS", "HEAD FILEOUT site.hds") + _block("PERIOD 1", "SAVE HEAD ALL"),
    }
    if site.storage:
        elastic = f"SS\nCONSTANT {0.0 if site.convertible else site.storage / site.top}"
        packages["site.sto"] = (
            _block("GRIDDATA", f"ICONVERT\n{cell_type}", elastic, f"SY\nCONSTANT {site.storage}")
            + _block("PERIOD 1", "STEADY-STATE")
            + _block("PERIOD 2", "TRANSIENT")
        )
    listed = [f"{name.split('.')[1]}6 {name}" for name in packages]
    for stress in site.stresses:
        packages[f"{stress.name}.{stress.package}"] = _stress_file(site, stress, values[stress.name])
        listed.append(f"{stress.package}6 {stress.name}.{stress.package} {stress.name}")
    linear = ("INNER_MAXIMUM 100", "INNER_DVCLOSE 1e-8", "INNER_RCLOSE 1e-6")
    return packages | {
        "site.nam": _block("OPTIONS", "NEWTON" * site.newton) + _block("PACKAGES", *listed),
        "site.tdis": _block("OPTIONS", "TIME_UNITS days")
        + _block("DIMENSIONS", f"NPER {site.periods}")
        + _block("PERIODDATA", *[f"{site.period_length} 1 1.0"] * site.periods),
        "site.ims": _block("OPTIONS", "COMPLEXITY MODERATE" * site.newton)
        + _block("NONLINEAR", "OUTER_DVCLOSE 1e-5", "OUTER_MAXIMUM 500")
        + _block("LINEAR", *linear, "LINEAR_ACCELERATION BICGSTAB"),
        "mfsim.nam": _block("TIMING", "TDIS6 site.tdis")
        + _block("MODELS", "GWF6 site.nam site")
        + _block("EXCHANGES")
        + _block("SOLUTIONGROUP 1", "IMS6 site.ims site"),
    }


def _table(**keys):
    pairs = (f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None)
    return f"{{ {', '.join(pairs)} }}"


def case_files(site, threshold):
    """Return the text of each file of the case, by its path."""
    parameters, entries = [], [_table(array="k", apply="multiply")]
    for scalar in site.scalars:
        shape = scalar.s if scalar.distribution == "lognorm" else None
        parameters.append(
            _table(name=scalar.name, distribution=scalar.distribution, s=shape, scale=scalar.scale)
        )
        where = {
            "package": scalar.stress,
            "array": scalar.array,
            "periods": None if scalar.period is None else [scalar.period + 1],
            "cells": None if scalar.cell is None else [_cell(site, scalar.cell)],
        }
        entries.append(_table(**where, parameter=scalar.name, apply=scalar.apply))
    # A steady period's heads hold all through it, and a transient one's are reached at its end.
    during = [site.period_length * (2.0 if site.storage else 1.5), site.period_length * site.periods]
    kind = "highest_head" if site.sign > 0 else "lowest_head"
    quantity = _table(kind=kind, cells=[_cell(site, cell) for cell in site.watched], during=during)
    lines = [
        *("[prior]", 'kind = "field"', "mean = 0.0", f"std = {site.std}", f"length = {site.length}"),
        *("parameters = [", *(f"  {table}," for table in parameters), "]"),
        *("[model]", 'kind = "modflow"', 'folder = "model"', 'flow = "mfsim.nam"', f"quantity = {quantity}"),
        *("uncertain = [", *(f"  {table}," for table in entries), "]"),
        *("[hazard]", f"{'above' if site.sign > 0 else 'below'} = [{threshold}]"),
    ]
    files = {f"model/{name}": text for name, text in model_files(site).items()}
    if site.observed:
        lines += ["[data]", 'file = "heads.csv"']
        files["heads.csv"] = "name,layer,row,column,period,value,std\n" + "".join(
            ",".join(map(str, [f"bore_{cell}", *_cell(site, cell), 1, value, site.error])) + "\n"
            for cell, value in zip(site.observed, site.measured, strict=True)
        )
    return files | {"case.toml": "\n".join(lines) + "\n"}


def write(files, folder):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def modflow_heads(site, normals, program):
    """Return MODFLOW's heads by period and cell for one draw: -inf in a dry cell, and NaN if it fails."""
    with tempfile.TemporaryDirectory() as folder:
        write(model_files(site, normals), Path(folder))
        if b"Normal termination" not in subprocess.run([program], cwd=folder, capture_output=True).stdout:
            return np.full((site.periods, site.cells), math.nan)
        records = np.fromfile(Path(folder, "site.hds"), [("header", "V52"), ("heads", "f8", site.cells)])
    return np.where(records["heads"] < -1e29, -math.inf, records["heads"])
