"""The solute of the transport models (GWT) of MODFLOW 6: MST, DSP, ADV, SSM, CNC and SRC."""

from collections.abc import Iterator

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.mf6_lists import COLUMNS, auxiliary, list_blocks, read_cell
from postrisk_mpi.models.modflow.layout import Timeline
from postrisk_mpi.models.modflow.mf6 import Gwt, Modflow6
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.simulation import Package
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_series import Values
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.transport_solute import Loads, Solute, flow_periods

_ARRAYS = (
    *("porosity", "sorbed", "decay", "decay_sorbed"),
    *("longitudinal", "transverse", "transverse_vertical", "diffusion"),
)

Listed = tuple[Ints, Numbers]


def read_gwt(project: Project, network: Network, sources: Sources) -> Solute:
    transport, flow, joined = project.transport, project.flow, sources.formulas.joined
    assert isinstance(transport, Gwt) and isinstance(flow, Modflow6)
    models, notes = transport.group.models, list[str]()
    if not all({"ADV6", "MST6"} <= model.member.packages.keys() for model in models):
        raise NoTwin("the transport model has no advection (ADV) or no storage (MST)")
    fixed, mass = (_by_period(models, kind, transport.timeline, sources, notes) for kind in ("CNC6", "SRC6"))
    auxiliaries = {
        budget_key(own.member.name, package): name
        for own, model in zip(flow.group.models, models, strict=True)
        for package, name in _auxiliaries(model, notes).items()
    }
    loads = []
    for period, flow_period in enumerate(flow_periods(network.timeline, transport.timeline)):
        entering = [
            one.columns.get(auxiliaries.get(one.key, ""), sources.formulas.certain(np.zeros(len(one.cells))))
            for one in network.stresses[flow_period]
        ]
        cells, once = np.unique(fixed[period][0], return_index=True)
        loads.append(Loads(flow_period, joined(entering), cells, fixed[period][1][once], *mass[period]))
    highest = max(transport.start.max(), *(one.fixed.scales.max(initial=0.0) for one in loads))
    highest = max(highest, *(one.entering.scales.max(initial=0.0) for one in loads)) or 1.0
    arrays = zip(*(_arrays(model, sources, highest, notes) for model in models), strict=True)
    scheme = blocks.settings(models[0].stage, models[0].open("ADV6"), "OPTIONS").get("SCHEME", "UPSTREAM")
    spreading = {}
    if "DSP6" in models[0].member.packages:
        spreading = blocks.settings(models[0].stage, models[0].open("DSP6"), "OPTIONS")
    notes += [remark.approximation for remark in transport.remarks]
    return Solute(
        transport.active.ravel(),
        transport.start.ravel(),
        **{name: joined(parts) for name, parts in zip(_ARRAYS, arrays, strict=True)},  # type: ignore[arg-type]
        loads=tuple(loads),
        timeline=transport.timeline,
        upstream=scheme == "UPSTREAM",
        cross_terms="XT3D_OFF" not in spreading,
        own_steps=True,
        approximations=tuple(dict.fromkeys(notes)),
    )


def _auxiliaries(model: GridModel, notes: list[str]) -> dict[str, str]:
    """For each flow package that brings solute, the variable that has its concentration."""
    if "SSM6" not in model.member.packages:
        return {}
    lines = [words for _, words in blocks.block(model.stage, model.open("SSM6"), "SOURCES")]
    if any("AUXMIXED" in words[1:2] for words in lines):
        notes.append("AUXMIXED is taken as AUX: water that leaves has the concentration of its cell.")
    return {words[0]: words[2].lower() for words in lines if len(words) > 2}


def _arrays(model: GridModel, sources: Sources, highest: float, notes: list[str]) -> tuple[Numbers, ...]:
    """In the order of `_ARRAYS`. An isotherm is replaced by its chord up to the `highest` concentration."""
    cells = model.part.first + np.arange(model.part.size)
    none = sources.formulas.certain(np.zeros(len(cells)))

    def read(kind: str, name: str, otherwise: Numbers = none) -> Numbers:
        if kind not in model.member.packages or name.upper() not in model.arrays(kind):
            return otherwise
        origin = model.stage.bundle.origins[model.member.packages[kind]]
        return sources.numbers(origin, name, model.arrays(kind)[name.upper()].values, cells)

    options = blocks.settings(model.stage, model.open("MST6"), "OPTIONS")
    sorption, sorbed = options.get("SORPTION", options.get("SORBTION")), none
    if sorption is not None:
        first, second = read("MST6", "distcoef"), read("MST6", "sp2").scales
        if sorption in ("FREUNDLICH", "LANGMUIR"):
            notes.append("Sorption is taken to be linear.")
            langmuir = sorption == "LANGMUIR"
            first = first * second / (first * highest + 1.0) if langmuir else first * highest ** (second - 1)
        sorbed = read("MST6", "bulk_density") * first
    decays = (read("MST6", name) if "FIRST_ORDER_DECAY" in options else none for name in _ARRAYS[2:4])
    across = read("DSP6", "ath1")
    spreading = read("DSP6", "alh"), across, read("DSP6", "ath2", across), read("DSP6", "diffc")
    return read("MST6", "porosity"), sorbed, *decays, *spreading


def _by_period(
    models: list[GridModel], kind: str, timeline: Timeline, sources: Sources, notes: list[str]
) -> list[Listed]:
    """The rows of all packages of a kind."""
    packages = [
        list(_listed(model, package, timeline, sources, notes))
        for model in models
        for package in model.member.entries
        if package.kind == kind
    ]
    return [
        (
            np.concatenate([np.empty(0, np.int64), *(one[period][0] for one in packages)]),
            sources.formulas.joined([one[period][1] for one in packages]),
        )
        for period in range(models[0].periods)
    ]


def _listed(
    model: GridModel, package: Package, timeline: Timeline, sources: Sources, notes: list[str]
) -> Iterator[Listed]:
    source, size = model.stage.bundle.open(package.file), len(model.part.shape)
    names, values = (
        [*COLUMNS[package.kind], *auxiliary(model, source)],
        Values(model, source, timeline, notes),
    )
    factor = blocks.settings(model.stage, source, "OPTIONS").get("AUXMULTNAME", "").lower()
    on_series = {one.name for one in sources.inputs if one.origin == source.origin and one.ratio}
    given = {
        one.period: one.lines for one in reversed(list(list_blocks(model, source, package.kind, len(names))))
    }
    lines: list[str] = []
    for period in range(model.periods):
        lines = given.get(period, lines)
        rows = [[*blocks.keywords(line), *"0" * len(names)] for line in lines]
        cells = np.array([read_cell(model, source, row) for row in rows], np.int64)
        product = sources.formulas.certain(np.ones(len(cells)))
        for name in filter(None, (names[0], factor)):
            own = values.read([row[size + names.index(name)] for row in rows], period)
            if name in on_series:  # the uncertain input is a factor on the time series
                product, own = product * own, np.ones(len(cells))
            product = product * sources.numbers(source.origin, name, own, cells, period)
        yield cells, product
