"""The twin of transport and of particle tracking: the model's solute, and what the case asks of it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.modflow.flows.gauges import Exchange
from postrisk_mpi.models.modflow.modpath import Tracking
from postrisk_mpi.models.modflow.mt3d import Mt3d
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.quantities import Probes, Quantity
from postrisk_mpi.models.modflow.uncertain import Uncertain
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.modflow.solute_gwt import read_gwt
from postrisk_mpi.models.twin.modflow.solute_mt3d import Mt3dSolute
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import Record, RecordWeights, TransportRuns
from postrisk_mpi.models.twin.transport.scores import Arrival, Capture
from postrisk_mpi.models.twin.transport.series import Concentrations, Mass, OverTime
from postrisk_mpi.models.twin.transport.solute import Loads, Solute

Score = Arrival | Capture | OverTime | Mass

_STOPPING = 1e3  # a weak sink that stops particles takes this many times its share of them
_ARRIVED = 0.5  # a particle has arrived when this share of the water from its cell has


class SoluteTwin:
    """See `TransportTwin`."""

    def __init__(self, data: Concentrations | None, score: Score | None, notes: Sequence[str]) -> None:
        self._data = data
        self._score = score
        self.steps = sorted({step for part in (data, score) if part for step in part.steps})
        self.approximations = tuple(notes)
        self.branches = score.branches if score else 0
        self.reduction: Literal["lowest", "highest"] = score.reduction if score else "highest"

    def prepare(self, run: Callable[[Floats], Floats], uncertain: Uncertain, parameters: int) -> None:
        """Called once, before the quantity is first asked for. `run` gives the branches for some sets."""
        if isinstance(self._score, Arrival):
            self._score.prepare(partial(run, _untouched(uncertain, parameters)))

    def run(self, table: Floats, records: Mapping[int, Record], quantity: bool) -> TransportRuns:
        nothing = np.empty((0, table.shape[1])), None
        predictions, of_data = self._data.run(table, records) if self._data else nothing
        branches, of_score = self._score.run(table, records) if self._score and quantity else nothing

        def pull_back(
            by_predictions: Floats, by_branches: Floats, by_table: Floats
        ) -> dict[int, RecordWeights]:
            out: dict[int, RecordWeights] = {}
            for part, weights in ((of_data, by_predictions), (of_score, by_branches)):
                if part and weights.any():
                    part(weights, by_table, out)
            return out

        return TransportRuns(predictions, branches, pull_back)


def read_transport(
    project: Project, network: Network, sources: Sources, probes: Probes | None, quantity: Quantity | None
) -> SoluteTwin:
    """Return the twin for these concentrations and this quantity. Raises NoTwin."""
    if not all(network.stresses):
        raise NoTwin("transport needs a boundary of flow in every stress period")
    data = None
    notes: list[str] = []
    score: Score | None = None
    if probes or (quantity and quantity.needs_transport):
        solute = _read_solute(project, network, sources)
        notes += solute.approximations
        data = Concentrations(network, solute, probes) if probes else None
        if quantity and quantity.needs_transport:
            score = _score(project, network, solute, quantity)
        if data or not isinstance(score, Arrival):
            notes.append("Transport takes implicit upstream steps, with no cross terms of dispersion.")
        if isinstance(score, Arrival):
            notes.append(
                "The breakthrough time is estimated from the Laplace transform of upstream transport."
            )
    if quantity and quantity.variable == "particles":
        assert project.tracking
        particles = project.tracking.particles
        backwards = _backwards(network, sources, project.tracking)
        if quantity.reduction == "least":
            score = Arrival(network, backwards, particles.starts, _ARRIVED, particles.release)
        else:
            score = Capture(network, backwards, particles.starts, particles.release)
        notes.append("Particles are replaced by a solute, which spreads from cell to cell.")
    if isinstance(score, Arrival | Capture) and len(score.steps) > 1:
        notes.append("For the quantity, flows and sources are averaged over time.")
    return SoluteTwin(data, score, notes)


def _untouched(uncertain: Uncertain, parameters: int) -> Floats:
    """The parameter set that comes closest to the model as the user has it."""
    row = np.zeros((1, parameters))
    for change in uncertain.changes:
        if isinstance(change.places, np.ndarray) and change.apply != "add":
            values = change.input.values[change.chosen] if change.apply == "replace" else np.ones(1)
            row[0, change.places] = np.log(np.maximum(values, 1e-30)) if change.logarithmic else values
    return row


def _read_solute(project: Project, network: Network, sources: Sources) -> Solute:
    if isinstance(project.transport, Mt3d):
        return Mt3dSolute(project.transport, network, sources).read(project.programs.transport)
    return read_gwt(project, network, sources)


def _score(project: Project, network: Network, solute: Solute, quantity: Quantity) -> Score:
    """Return what stands for the quantity in the twin."""
    if solute.onset == 0 and not (solute.start[solute.active] > 0).any() and not solute.loads[0].any:
        raise NoTwin("the transport model has no source of solute of a kind that the twin knows")
    if quantity.reduction == "first":
        return Arrival(network, solute, quantity.columns, quantity.limit)
    if quantity.reduction != "mass":
        return OverTime(network, solute, quantity)
    firsts = np.cumsum([0, *(gauge.width for gauge in project.gauges)]).tolist()
    gauge = project.gauges[firsts.index(quantity.columns[0])]
    assert isinstance(gauge, Exchange)
    if not any(boundary.key in gauge.keys for period in network.stresses for boundary in period):
        raise NoTwin("the solute leaves through a package that the twin lacks")
    return Mass(network, solute, quantity, gauge)


def _backwards(network: Network, sources: Sources, tracking: Tracking) -> Solute:
    """The solute that stands in for particles. It enters at their targets, or else at all sinks."""
    size = len(network.cells.active)
    certain = sources.formulas.certain
    particles = tracking.particles
    targets = np.empty(0, np.int64) if particles.targets is None else np.unique(particles.targets)
    loads = []
    for period, boundaries in enumerate(network.stresses):
        entering = np.full(
            sum(len(boundary.cells) for boundary in boundaries), float(particles.targets is None)
        )
        held = certain(np.ones(len(targets)))
        loads.append(Loads(period, certain(entering), targets, held, targets[:0], certain([])))
    none = certain(np.zeros(size))
    return Solute(
        active=network.cells.active,
        start=np.zeros(size),
        porosity=sources.of(tracking.porosity),
        sorbed=none,
        decay=none,
        decay_sorbed=none,
        longitudinal=none,
        transverse=none,
        transverse_vertical=none,
        diffusion=none,
        loads=tuple(loads),
        timeline=network.timeline,
        upstream=True,
        backward_sinks=_STOPPING if particles.stop_at_weak_sinks else 1.0,
    )
