"""The solute of the transport models (GWT) of MODFLOW 6: MST, DSP, ADV, SSM, CNC and SRC."""

from collections.abc import Iterator

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.mf6 import Gwt, Modflow6
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.simulation import Package
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6 import grid_array
from postrisk_mpi.models.twin.modflow.mf6_series import TimeSeries
from postrisk_mpi.models.twin.modflow.mf6_stresses import from_list
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.transport.solute import Loads, Solute, flow_periods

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
    fixed, mass = (_by_period(transport, kind, sources, notes) for kind in ("CNC6", "SRC6"))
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
    arrays = zip(*(_arrays(transport, model, sources, highest, notes) for model in models), strict=True)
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


def _arrays(
    transport: Gwt, model: GridModel, sources: Sources, highest: float, notes: list[str]
) -> tuple[Numbers, ...]:
    """In the order of `_ARRAYS`. An isotherm is replaced by its chord up to the `highest` concentration."""
    none = sources.zeros(model.part.size)

    def read(kind: str, name: str, otherwise: Numbers = none) -> Numbers:
        return grid_array(transport.inputs, model, sources, kind, name.upper()) or otherwise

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


def _by_period(transport: Gwt, kind: str, sources: Sources, notes: list[str]) -> list[Listed]:
    """Return the rows of all packages of a kind in each stress period."""
    packages = [
        list(_listed(transport, model, package, sources, notes))
        for model in transport.group.models
        for package in model.member.entries
        if package.kind == kind
    ]
    return [
        (
            np.concatenate([np.empty(0, np.int64), *(package[period][0] for package in packages)]),
            sources.formulas.joined([package[period][1] for package in packages]),
        )
        for period in range(len(transport.timeline.periods))
    ]


def _listed(
    transport: Gwt, model: GridModel, package: Package, sources: Sources, notes: list[str]
) -> Iterator[Listed]:
    rows = transport.inputs.rows(model, package)
    assert rows
    factor = rows.options.get("AUXMULTNAME", "").lower()
    listed = np.empty(0, np.int64), sources.zeros(0)
    for given in from_list(
        rows, model.periods, sources, TimeSeries(model, package, transport.timeline, notes)
    ):
        if given is not None:
            cells, columns = given
            values = columns[rows.keys[0]]
            listed = cells, values * columns[factor] if factor else values
        yield listed
