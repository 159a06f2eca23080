"""The network of a MODFLOW 6 simulation, with all its flow models as one."""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.grid_model import GridModel, period_blocks
from postrisk_mpi.models.modflow.inputs.mf6_lists import read_cell
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_grid import read_geometry
from postrisk_mpi.models.twin.modflow.mf6_stresses import read_stresses
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Aquifer, Cells, Connections, Network, Rule, Storage

_LEFT_OUT = {
    "XT3D": "XT3D is left out: the flow between two cells depends on their heads alone.",
    "GNC6": "Ghost nodes (GNC) are left out.",
    "MVR6": "The water mover (MVR) only passes fixed shares from reach to reach.",
    "BUY6": "Differences in density (BUY) are left out.",
    "VSC6": "Differences in viscosity (VSC) are left out.",
    "CSUB6": "The storage of CSUB is left out.",
    "ANGLE2": "The tilt of the conductivity (ANGLE2 and ANGLE3) is left out.",
    "DEWATERED": "The vertical conductance does not change when the cell below is dewatered.",
    "ATS6": "Time steps are those of TDIS, and not adaptive.",
}


def read_network(flow: Modflow6, sources: Sources, real: RealFlows) -> Network:
    models, notes = flow.group.models, list[str]()
    top, bottom, area, connections = read_geometry(flow)
    types, start = _array(models, "NPF6", "ICELLTYPE"), flow.layout.start.ravel()
    from_start = (types < 0) & _option(models, "NPF6", "THICKSTRT")
    active, thickness = flow.layout.active.ravel(), top - bottom
    cells = Cells(active, top, bottom, area, (types != 0) & ~from_start, start)
    wet = np.where(from_start & active, np.clip((start - bottom) / thickness, 1e-6, 1.0), 1.0)
    aquifer = _aquifer(models, sources, connections, wet, notes)
    storage = None
    if not all(period.steady for period in flow.layout.timeline.periods):
        elastic = _numbers(models, sources, "STO6", "SS") * np.where(
            _option(models, "STO6", "STORAGECOEFFICIENT"), 1.0, thickness
        )
        confined_only = bool(_option(models, "STO6", "SS_CONFINED_ONLY").any())
        convertible = _array(models, "STO6", "ICONVERT") != 0
        storage = Storage(elastic, _numbers(models, sources, "STO6", "SY"), convertible, confined_only)
    if not aquifer.newton and (cells.convertible & active).any():
        notes.append(
            "Cells do not go dry: they pass on recharge, and a well in one fades out below its bottom."
        )
        if aquifer.logarithmic is not None or (
            connections.staggered is not None and connections.staggered.any()
        ):
            notes.append(
                "Logarithmic means and staggered cells are exact only where the cells are saturated."
            )
    stresses = read_stresses(flow, sources, cells, real, notes)
    words = _words(flow)
    notes += [sentence for word, sentence in _LEFT_OUT.items() if word in words]
    times, said = flow.layout.timeline, tuple(dict.fromkeys(notes))
    return Network(
        sources.formulas, cells, connections, aquifer, storage, stresses, times, said, _closure(flow)
    )


def _closure(flow: Modflow6) -> float:
    """The tightest that any solution states."""
    stage, found = flow.stage, []
    for text, words in blocks.block(stage, stage.bundle.open(flow.simulation.name_file), "SOLUTIONGROUP"):
        if words[0] == "IMS6":
            source = stage.bundle.open(stage.prefix + blocks.fields(text.lines[text.at - 1])[1])
            given = blocks.settings(stage, source, "NONLINEAR")
            found.append(
                source.value(given.get("OUTER_DVCLOSE") or given.get("OUTER_HCLOSE", "0"), "the closure")
            )
    return min(found, default=0.0)


def _aquifer(
    models: Sequence[GridModel], sources: Sources, connections: Connections, wet: Floats, notes: list[str]
) -> Aquifer:
    """`wet` is the share of each cell's thickness that conducts, which THICKSTRT may make less than 1."""
    k = _numbers(models, sources, "NPF6", "K")

    def like_k(name: str) -> Numbers:
        own, ratio = _numbers(models, sources, "NPF6", name), _option(models, "NPF6", f"{name}OVERK")
        missing = _by_cell(models, [name not in one.arrays("NPF6") for one in models])
        return own.replaced(ratio, own[ratio] * k[ratio]).replaced(missing, k[missing])

    settings = [_options(one, "NPF6") for one in models]
    means = _by_cell(models, [own.get("ALTERNATIVE_CELL_AVERAGING", "") for own in settings])
    names = [
        blocks.settings(one.stage, one.stage.bundle.open(one.member.name_file), "OPTIONS") for one in models
    ]
    newton, by_thickness = (
        _by_cell(models, ["NEWTON" in own for own in names]),
        np.isin(means, ("AMT-LMK", "AMT-HMK")),
    )
    rule = np.where(
        by_thickness,
        np.where(newton, Rule.UPSTREAM_MEAN, Rule.MEAN_THICKNESS),
        np.where(newton, Rule.UPSTREAM_SATURATION, Rule.HARMONIC),
    )
    logarithmic = np.isin(means, ("AMT-LMK", "LOGARITHMIC"))
    return Aquifer(
        k * wet,
        like_k("K22") * wet if any("K22" in one.arrays("NPF6") for one in models) else None,
        like_k("K33") / wet,
        rule,
        angle=np.radians(_array(models, "NPF6", "ANGLE1")),
        variable_vertical=any("VARIABLECV" in own for own in settings),
        perched=any("PERCHED" in own for own in settings),
        newton=bool(newton.any()),
        logarithmic=logarithmic if logarithmic.any() else None,
        barrier=_barriers(models, connections, notes),
    )


def _barriers(models: Sequence[GridModel], connections: Connections, notes: list[str]) -> Floats | None:
    """Those of the last stress period that lists any."""
    found: dict[tuple[int, ...], float] = {}
    for model in (one for one in models if "HFB6" in one.member.packages):
        source, size = model.open("HFB6"), len(model.part.shape)
        lists = period_blocks(model.stage, source)
        if [period for period, _ in lists] != [1]:
            notes.append("Flow barriers (HFB) do not change with time.")
        for words in next((lines for _, lines in reversed(lists) if lines), []):
            pair = tuple(sorted([read_cell(model, source, words), read_cell(model, source, words[size:])]))
            if (value := source.value(words[2 * size], "HYDCHR")) < 0:
                notes.append("Flow barriers (HFB) that are given as multipliers are left out.")
            else:
                found[pair] = found.get(pair, 0.0) + 1.0 / max(value, 1e-30)
    if not found:
        return None
    pairs = np.sort([connections.first, connections.second], axis=0).T.tolist()
    return np.array([found.get(tuple(pair), 0.0) for pair in pairs]) * ~connections.vertical


def _words(flow: Modflow6) -> set[str]:
    """The types of the packages, and the options and arrays that bear on conductance."""
    stage, simulation = flow.stage, flow.simulation
    files = [one.file for one in simulation.exchanges if one.file and one.kind == "GWF6-GWF6"]
    timing = blocks.block(stage, stage.bundle.open(simulation.name_file), "TIMING")
    files += [stage.prefix + blocks.fields(text.lines[text.at - 1])[1] for text, _ in timing]
    words = set[str]()
    for model in flow.group.models:
        tilted = [
            name
            for name, one in model.arrays("NPF6").items()
            if name in ("ANGLE2", "ANGLE3") and one.values.any()
        ]
        words.update(model.member.packages, ["ANGLE2"] * bool(tilted))
        files.append(model.member.packages["NPF6"])
    for file in files:
        words.update(
            word for _, found in blocks.block(stage, stage.bundle.open(file), "OPTIONS") for word in found
        )
    return words


def _by_cell(models: Sequence[GridModel], values: Sequence[bool] | Sequence[str]) -> Bools:
    return np.repeat(values, [one.part.size for one in models])


def _options(model: GridModel, kind: str) -> dict[str, str]:
    return blocks.settings(model.stage, model.open(kind), "OPTIONS") if kind in model.member.packages else {}


def _option(models: Sequence[GridModel], kind: str, name: str) -> Bools:
    return _by_cell(models, [name in _options(one, kind) for one in models])


def _array(models: Sequence[GridModel], kind: str, name: str) -> Floats:
    """Zero where it is not given."""
    found = [one.arrays(kind).get(name) if kind in one.member.packages else None for one in models]
    pairs = zip(found, models, strict=True)
    return np.concatenate([own.values.ravel() if own else np.zeros(one.part.size) for own, one in pairs])


def _numbers(models: Sequence[GridModel], sources: Sources, kind: str, name: str) -> Numbers:
    parts = []
    for model in models:
        origin = model.stage.bundle.open(model.member.packages.get(kind, model.member.name_file)).origin
        cells = model.part.first + np.arange(model.part.size)
        parts.append(sources.numbers(origin, name.lower(), _array([model], kind, name), cells))
    return sources.formulas.joined(parts)
