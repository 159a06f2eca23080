"""The boundary packages of MODFLOW 6, as lists or as arrays, in each stress period."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.arrays import PeriodArrays
from postrisk_mpi.models.modflow.inputs.mf6_lists import (
    COLUMNS,
    MULTIPLIED,
    UNDER_FACTOR,
    PackageList,
    auxiliary,
)
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.simulation import Package
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_movers import with_movers
from postrisk_mpi.models.twin.modflow.mf6_series import TimeSeries
from postrisk_mpi.models.twin.modflow.mf6_streams import read_streams
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows, lake_conductances
from postrisk_mpi.models.twin.modflow.sources import Sources, shared
from postrisk_mpi.models.twin.network import Boundary, Cells

_KINDS = {
    "WEL6": "wel", "RCH6": "rch", "GHB6": "ghb", "RIV6": "riv", "DRN6": "drn", "EVT6": "evt", "CHD6": "chd"
}  # fmt: skip
_RENAMED = {
    **dict.fromkeys(("q", "recharge"), "rate"),
    **dict.fromkeys(("stage", "bhead", "elev", "head", "surface"), "level"),
    "rbot": "bottom",
}
_FROM_A_RUN = ("MAW6", "LAK6", "UZF6", "API6")

Rows = tuple[
    Ints, dict[str, Numbers]
]  # the cells that get the water, and the columns by their names in the file


def read_stresses(
    flow: Modflow6, sources: Sources, cells: Cells, real: RealFlows, notes: list[str]
) -> tuple[tuple[Boundary, ...], ...]:
    """Return the boundaries of each stress period."""
    packages = [
        list(shared(_boundaries(flow, model, package, sources, cells, real, notes)))
        for model in flow.group.models
        for package in model.member.entries
        if package.kind in (*_KINDS, *_FROM_A_RUN, "SFR6")
    ]
    packages = with_movers(flow, packages)
    periods = range(len(flow.layout.timeline.periods))
    return tuple(tuple(filter(None, (package[period] for package in packages))) for period in periods)


def _boundaries(
    flow: Modflow6,
    model: GridModel,
    package: Package,
    sources: Sources,
    cells: Cells,
    real: RealFlows,
    notes: list[str],
) -> Iterator[Boundary | None]:
    """Yield one package's boundary in each stress period."""
    key = budget_key(model.member.name, package.name)
    source = model.stage.bundle.open(package.file)
    options = blocks.settings(model.stage, source, "OPTIONS")
    if package.kind == "LAK6":
        lakes = flow.inputs.rows(model, package)
        assert lakes
        yield from real.as_heads(key, lake_conductances(model, source, lakes, cells), sources.formulas)
        return
    if package.kind in _FROM_A_RUN or "TAS6" in options:
        yield from real.as_rates(key, sources.formulas)
        return
    given = flow.inputs.stresses(model, package)
    if isinstance(given, PeriodArrays):
        periods = _from_arrays(given, model, [*COLUMNS[package.kind], *auxiliary(model, source)], sources)
    else:
        series = TimeSeries(model, package, flow.layout.timeline, notes)
        if package.kind == "SFR6":
            yield from read_streams(given, source, package, model.periods, key, sources, series)
            return
        periods = from_list(given, model.periods, sources, series)
        if "SURF_RATE_SPECIFIED" in options and "pxdp:1" not in given.keys:
            notes.append(
                f"SURF_RATE_SPECIFIED in {source.origin.name} is left out, since there is one segment."
            )
    ramp = source.value(options.get("AUTO_FLOW_REDUCE") or "0", "AUTO_FLOW_REDUCE")
    boundary = None
    for rows in periods:
        if rows is not None:
            boundary = _boundary(package.kind, key, options, ramp, rows, cells) if len(rows[0]) else None
        yield boundary


def from_list(rows: PackageList, periods: int, sources: Sources, series: TimeSeries) -> Iterator[Rows | None]:
    """Yield the rows of each stress period, or None where they stay as they were."""
    start = None  # of the block in force
    for period in range(periods):
        start = period if period in rows.blocks else start
        if start is None or not (start == period or series.series):
            yield None
            continue
        column = partial(sources.block, rows, period=start, series=partial(series.values, period))
        columns = {key: column(key) for key in (*rows.keys, *rows.auxiliary)}
        if rows.as_factor:
            columns[rows.as_factor] = columns[rows.as_factor] * column(UNDER_FACTOR)
        yield rows.cells(start), columns


def _from_arrays(
    package: PeriodArrays, model: GridModel, names: list[str], sources: Sources
) -> Iterator[Rows | None]:
    """Like `from_list`."""
    count = model.active[0].size
    in_force = dict.fromkeys(names, sources.zeros(count))
    layers = np.ones(count, np.int64)
    for period in range(model.periods):
        if not (given := package.given.get(period)):
            yield None
            continue
        in_force = in_force | {name: sources.of(array) for name, array in given.items()}
        if "layer" in in_force:
            layers = in_force.pop("layer").scales.astype(np.int64).clip(1, model.shape[0])
        yield model.part.first + np.arange(count) + count * (layers - 1), in_force


def _boundary(
    package: str, key: str, options: Mapping[str, str], ramp: float, rows: Rows, grid: Cells
) -> Boundary:
    kind = _KINDS[package]
    cells, given = rows[0], dict(rows[1])
    if factor := options.get("AUXMULTNAME", "").lower():
        given[MULTIPLIED[package]] = given[MULTIPLIED[package]] * given[factor]
    columns = given | {_RENAMED.get(name, name): given.pop(name) for name in COLUMNS[package]}
    if kind in ("rch", "evt"):
        columns["rate"] = columns["rate"] * grid.area[cells]
    if depth := options.get("AUXDEPTHNAME", "").lower():
        columns["level"] = columns["level"] + given[depth] * 0.5
    shares = _reduced_share(options, ramp, given, (grid.top - grid.bottom)[cells])
    boundary = Boundary(kind, key, cells, columns, ramp=shares)
    segments = 1 + sum(name.startswith("pxdp:") for name in columns)
    return _in_segments(boundary, segments) if segments > 1 else boundary


def _reduced_share(
    options: Mapping[str, str], ramp: float | Floats, given: dict[str, Numbers], thickness: Floats
) -> float | Floats:
    """Return the lowest share of each well's cell, over which its rate is reduced."""
    if "AUTO_FLOW_REDUCE" not in options:
        return 0.0
    if variable := options.get("AUTO_FLOW_REDUCE_AUXNAME", "").lower():
        ramp = given[variable].scales
    if "FLOW_REDUCTION_LENGTH" in options:
        return ramp / np.maximum(thickness, 1e-30)
    return np.where(np.greater(ramp, 0), np.minimum(ramp, 1.0), 0.1)


def _in_segments(boundary: Boundary, segments: int) -> Boundary:
    """Evapotranspiration that falls in several straight lines, as the sum of one row for each."""
    own, count = boundary.columns, len(boundary.cells)
    formulas = own["rate"].formulas
    zero, one = formulas.certain(np.zeros(count)), formulas.certain(np.ones(count))
    depths = [zero, *(own[f"pxdp:{at}"] for at in range(1, segments)), one]
    rates = [own.get("petm:0", one), *(own[f"petm:{at}"] for at in range(1, segments)), zero]
    parts = [
        {
            **own,
            "rate": own["rate"] * (rates[at] - rates[at + 1]),
            "level": own["level"] - own["depth"] * depths[at],
            "depth": own["depth"] * (depths[at + 1] - depths[at]),
        }
        for at in range(segments)
    ]
    columns = {name: formulas.joined([part[name] for part in parts]) for name in own}
    numbers = np.tile(np.arange(1, count + 1), segments)
    return replace(boundary, cells=np.tile(boundary.cells, segments), columns=columns, numbers=numbers)
