"""The solute of the transport models (GWT) of MODFLOW 6: MST, DSP, ADV, SSM, CNC and SRC."""

from functools import partial

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.mf6 import Gwt, Modflow6
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_series import TimeSeries
from postrisk_mpi.models.twin.modflow.mf6_stresses import multiplied
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.modflow.stresses import by_period, from_list
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.transport.solute import Loads, Solute, flow_periods

_ARRAYS = (
    *("porosity", "sorbed", "decay", "decay_sorbed"),
    *("longitudinal", "transverse", "transverse_vertical", "diffusion"),
)

Listed = tuple[Ints, Numbers]


def read_gwt(project: Project, network: Network, sources: Sources) -> Solute:
    transport = project.transport
    flow = project.flow
    joined = sources.formulas.joined
    assert isinstance(transport, Gwt) and isinstance(flow, Modflow6)
    models = transport.group.models
    notes: list[str] = []
    if not all({"ADV6", "MST6"} <= model.member.packages.keys() for model in models):
        raise NoTwin("the transport model has no advection (ADV) or no storage (MST)")
    fixed, mass = (_joined_lists(transport, kind, sources, notes) for kind in ("CNC6", "SRC6"))
    auxiliaries = {
        budget_key(flow_model.member.name, package): name
        for flow_model, model in zip(flow.group.models, models, strict=True)
        for package, name in _auxiliaries(model, notes).items()
    }
    loads = []
    for period, flow_period in enumerate(flow_periods(network.timeline, transport.timeline)):
        entering = [
            boundary.columns.get(auxiliaries.get(boundary.key, ""), sources.zeros(len(boundary.cells)))
            for boundary in network.stresses[flow_period]
        ]
        cells, once = np.unique(fixed[period][0], return_index=True)
        loads.append(Loads(flow_period, joined(entering), cells, fixed[period][1][once], *mass[period]))
    levels = (numbers.scales.max(initial=0.0) for load in loads for numbers in (load.fixed, load.entering))
    highest = max(transport.start.max(), *levels) or 1.0
    arrays = zip(*(_arrays(transport, model, sources, highest, notes) for model in models), strict=True)
    notes += [remark.approximation for remark in transport.remarks]
    return Solute(
        transport.active.ravel(),
        transport.start.ravel(),
        **{name: joined(parts) for name, parts in zip(_ARRAYS, arrays, strict=True)},  # type: ignore[arg-type]
        loads=tuple(loads),
        timeline=transport.timeline,
        upstream=models[0].options("ADV6").get("SCHEME", "UPSTREAM") == "UPSTREAM",
        cross_terms="XT3D_OFF" not in models[0].options("DSP6"),
        own_steps=True,
        approximations=tuple(dict.fromkeys(notes)),
    )


def _auxiliaries(model: GridModel, notes: list[str]) -> dict[str, str]:
    """For each flow package that brings solute, the variable that has its concentration."""
    if "SSM6" not in model.member.packages:
        return {}
    lines = [words for _, words in model.open("SSM6").block("SOURCES")]
    if any("AUXMIXED" in words[1:2] for words in lines):
        notes.append("AUXMIXED is taken as AUX: water that leaves has the concentration of its cell.")
    return {words[0]: words[2].lower() for words in lines if len(words) > 2}


def _arrays(
    transport: Gwt, model: GridModel, sources: Sources, highest: float, notes: list[str]
) -> tuple[Numbers, ...]:
    """In the order of `_ARRAYS`. An isotherm is replaced by its chord up to the `highest` concentration."""
    none = sources.zeros(model.part.size)

    def read(kind: str, name: str) -> Numbers:
        return sources.of(transport.inputs.array(model, kind, name.upper()))

    options = model.open("MST6").settings()
    sorption = options.get("SORPTION", options.get("SORBTION"))
    sorbed = none
    if sorption is not None:
        first = read("MST6", "distcoef")
        second = read("MST6", "sp2").scales
        if sorption in ("FREUNDLICH", "LANGMUIR"):
            notes.append("Sorption is taken to be linear.")
            langmuir = sorption == "LANGMUIR"
            first = first * second / (first * highest + 1.0) if langmuir else first * highest ** (second - 1)
        sorbed = read("MST6", "bulk_density") * first
    decays = (read("MST6", name) if "FIRST_ORDER_DECAY" in options else none for name in _ARRAYS[2:4])
    second_across = "ath2" if "DSP6" in model.member.packages and "ATH2" in model.arrays("DSP6") else "ath1"
    spreading = (read("DSP6", name) for name in ("alh", "ath1", second_across, "diffc"))
    return read("MST6", "porosity"), sorbed, *decays, *spreading


def _joined_lists(transport: Gwt, kind: str, sources: Sources, notes: list[str]) -> list[Listed]:
    """Return the rows of all packages of a kind in each stress period."""
    count = len(transport.timeline.periods)
    cells = [np.empty(0, np.int64)] * count
    values = [sources.zeros(0)] * count
    for model in transport.group.models:
        for package in (package for package in model.member.entries if package.kind == kind):
            listed = transport.inputs.rows(model, package)
            assert listed
            series = TimeSeries(BlockFile(model.stage, package.file), transport.timeline, notes)
            periods = from_list(listed, listed.keys + listed.auxiliary, count, sources, series)
            for period, rows in enumerate(by_period(periods, partial(multiplied, kind, listed.options))):
                cells[period] = np.append(cells[period], rows.cells)
                values[period] = sources.formulas.joined([values[period], rows.columns[listed.keys[0]]])
    return list(zip(cells, values, strict=True))
