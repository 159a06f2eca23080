"""The network of a MODFLOW 6 simulation, with all its flow models as one."""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.grid_model import GridModel, period_blocks
from postrisk_mpi.models.modflow.inputs.mf6 import Modflow6Inputs
from postrisk_mpi.models.modflow.inputs.mf6_lists import read_cell
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_grid import Geometry, flow_exchanges, read_geometry
from postrisk_mpi.models.twin.modflow.mf6_stresses import read_stresses
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Aquifer, Cells, Connections, Network, Rule, Storage


def read_network(flow: Modflow6, sources: Sources, real: RealFlows) -> Network:
    models = flow.group.models
    notes = [remark.approximation for remark in flow.remarks]
    top, bottom, area, connections, _ = geometry = read_geometry(flow)
    types, start = _array(models, "NPF6", "ICELLTYPE"), flow.layout.start.ravel()
    from_start = (types < 0) & _option(models, "NPF6", "THICKSTRT")
    active, thickness = flow.layout.active.ravel(), top - bottom
    cells = Cells(active, top, bottom, area, (types != 0) & ~from_start, start)
    wet = np.where(from_start & active, np.clip((start - bottom) / thickness, 1e-6, 1.0), 1.0)
    aquifer = _aquifer(flow, sources, geometry, wet, notes)
    storage = None
    if not all(period.steady for period in flow.layout.timeline.periods):
        elastic = _numbers(flow, sources, "STO6", "SS") * np.where(
            _option(models, "STO6", "STORAGECOEFFICIENT"), 1.0, thickness
        )
        confined_only = bool(_option(models, "STO6", "SS_CONFINED_ONLY").any())
        convertible = _array(models, "STO6", "ICONVERT") != 0
        storage = Storage(elastic, _numbers(flow, sources, "STO6", "SY"), convertible, confined_only)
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
            found.append(source.value(given.get("OUTER_DVCLOSE", "0"), "the closure"))
    return min(found, default=0.0)


def _conductance_options(flow: Modflow6) -> list[dict[str, str]]:
    """Return those of each model and then of each exchange, which has its own, as an exchange names them."""
    stage = flow.stage
    settings = []
    for model in flow.group.models:
        options = _options(model, "NPF6")
        options |= blocks.settings(stage, stage.bundle.open(model.member.name_file), "OPTIONS")
        settings.append(options | {"CELL_AVERAGING": options.get("ALTERNATIVE_CELL_AVERAGING", "")})
    return settings + [
        blocks.settings(stage, stage.bundle.open(exchange.file), "OPTIONS")
        for exchange in flow_exchanges(flow)
    ]


def _aquifer(flow: Modflow6, sources: Sources, geometry: Geometry, wet: Floats, notes: list[str]) -> Aquifer:
    """`wet` is the share of each cell's thickness that conducts, which THICKSTRT may make less than 1."""
    models = flow.group.models
    k = _numbers(flow, sources, "NPF6", "K")

    def like_k(name: str) -> Numbers:
        own, ratio = _numbers(flow, sources, "NPF6", name), _option(models, "NPF6", f"{name}OVERK")
        missing = _by_cell(models, [name not in one.arrays("NPF6") for one in models])
        return own.replaced(ratio, own[ratio] * k[ratio]).replaced(missing, k[missing])

    settings = _conductance_options(flow)
    means = np.array([options.get("CELL_AVERAGING", "") for options in settings])[geometry.owners]
    newton, variable_vertical, perched = (
        np.array([option in options for options in settings])[geometry.owners]
        for option in ("NEWTON", "VARIABLECV", "PERCHED")
    )
    by_thickness = np.isin(means, ("AMT-LMK", "AMT-HMK"))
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
        variable_vertical=variable_vertical,
        perched=perched,
        newton=any("NEWTON" in options for options in settings),
        logarithmic=logarithmic if logarithmic.any() else None,
        barrier=_barriers(models, geometry.connections, notes),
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


def _by_cell(models: Sequence[GridModel], values: Sequence[bool]) -> Bools:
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


def _numbers(flow: Modflow6, sources: Sources, kind: str, name: str) -> Numbers:
    """Zero where it is not given."""
    return sources.formulas.joined(
        [
            grid_array(flow.inputs, model, sources, kind, name) or sources.zeros(model.part.size)
            for model in flow.group.models
        ]
    )


def grid_array(
    inputs: Modflow6Inputs, model: GridModel, sources: Sources, kind: str, name: str
) -> Numbers | None:
    """Return an array of a package's GRIDDATA block, if the model has it."""
    if kind not in model.member.packages or name not in model.arrays(kind):
        return None
    layers = [layer for layer in inputs.grid_arrays(model, kind) if layer.name == name.lower()]
    return sources.of(layers or model.arrays(kind)[name].values)
