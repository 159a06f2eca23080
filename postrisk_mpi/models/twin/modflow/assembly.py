"""The twin of a MODFLOW case: one network for the data, and the same or another for the forecast."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.modflow.model import Study
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.quantities import Probes, Quantity
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import NoTwin, TwinRuns
from postrisk_mpi.models.twin.flow.newton import TOLERANCE
from postrisk_mpi.models.twin.flow.run import NetworkTwin, WantedOutputs
from postrisk_mpi.models.twin.lanes import LANES
from postrisk_mpi.models.twin.modflow import classic, mf6
from postrisk_mpi.models.twin.modflow.classic_stresses import REAL_KEYS
from postrisk_mpi.models.twin.modflow.mf6_stresses import real_keys
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.modflow.solute import SoluteTwin, read_transport
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import TransportTwin

# A gradient's price in runs of the executable, from benchmarks/twin_cost.py. It rises with the time steps,
# from the first figure to the second. On a small model it is lower, since the executable mostly starts and
# reads.
_PRICES = ((1, 120), (0.02, 0.2))
_SMALL = 30_000  # nodes times time steps


class ModflowTwin:
    """See `Twin`."""

    batch = LANES

    def __init__(self, study: Study, scratch: Scratch, tolerance: float | None) -> None:
        observed, forecast = study.observed, study.forecast
        quantity = study.quantity
        build = partial(_twin, scratch=scratch, tolerance=tolerance or TOLERANCE)
        self._observed = self._forecast = None
        if observed and study.probes:
            self._observed = build(observed, study.probes, quantity if observed is forecast else None)
        if quantity:
            shared = self._observed if observed is forecast else None
            self._forecast = shared or build(forecast, None, quantity)
        hazard = self._forecast.quantity if self._forecast else None
        self._prepare = None
        if isinstance(hazard, SoluteTwin):
            self._prepare = partial(hazard.prepare, uncertain=forecast.uncertain)
        self.branches = hazard.branches if hazard else 0
        self.reduction: Literal["lowest", "highest"] = hazard.reduction if hazard else "highest"
        twins = list(filter(None, (self._observed, self._forecast)))
        self.price = max((_price(*twin.size) for twin in twins), default=0.0)
        self.approximations = tuple(dict.fromkeys(note for twin in twins for note in twin.approximations))

    def run(self, parameters: Floats, quantity: bool) -> TwinRuns:
        sets = len(parameters)
        observed = self._observed
        forecast = self._forecast if quantity else None
        if not 0 < sets <= LANES:
            raise ValueError(f"expected 1 to {LANES} parameter sets, not {sets}")
        predictions = branches = np.empty((0, LANES))
        ways_back: list[Callable[[Floats, Floats, Floats], None]] = []
        with np.errstate(all="ignore"):
            if forecast and (prepare := self._prepare):
                self._prepare = None
                prepare(lambda rows: forecast.run(rows, True)[1], parameters=parameters.shape[1])
            if observed:
                predictions, branches, back = observed.run(parameters, observed is forecast)
                ways_back.append(back)
            if forecast and forecast is not observed:
                _, branches, back = forecast.run(parameters, True)
                ways_back.append(back)

        def pull_back(by_predictions: Floats, by_branches: Floats) -> Floats:
            gradient = np.zeros(parameters.shape)
            weights = _in_lanes(by_predictions, len(predictions)), _in_lanes(by_branches, len(branches))
            with np.errstate(all="ignore"):
                for back in ways_back:
                    back(*weights, gradient)
            return _finite(gradient)

        return TwinRuns(_finite(predictions.T[:sets].copy()), _finite(branches.T[:sets].copy()), pull_back)


def _price(nodes: int, steps: int) -> float:
    return float(np.interp(steps, *_PRICES)) * nodes * steps / (nodes * steps + _SMALL)


def _in_lanes(weights: Floats, count: int) -> Floats:
    """From (sets, outputs). Spare lanes repeat the last set."""
    lanes = np.empty((count, LANES))
    if count:
        lanes[:, : len(weights)] = weights.T
        lanes[:, len(weights) :] = weights[-1, :, None]
    return lanes


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0.0, neginf=0.0)


def read_network(project: Project, sources: Sources, scratch: Scratch) -> Network:
    flow = project.flow
    if isinstance(flow, Modflow6):
        return mf6.read_network(flow, sources, RealFlows(project, scratch, real_keys(flow)))
    assert isinstance(flow, Modflow2005)
    return classic.read_network(flow, sources, RealFlows(project, scratch, REAL_KEYS))


def _twin(
    project: Project, probes: Probes | None, quantity: Quantity | None, scratch: Scratch, tolerance: float
) -> NetworkTwin:
    outputs = WantedOutputs(project.head_cells, project.gauges, probes, quantity)
    sources = Sources(project.uncertain)
    try:
        with np.errstate(all="ignore"):
            network = read_network(project, sources, scratch)
            transport = _transport(project, network, sources, outputs)
            return NetworkTwin(network, outputs, transport, tolerance)
    except InputError as error:  # the model runs, so the case is not at fault
        raise NoTwin(f"it cannot use the model's files: {str(error).rstrip('.')}") from None


def _transport(
    project: Project, network: Network, sources: Sources, outputs: WantedOutputs
) -> TransportTwin | None:
    rows = outputs.solute_rows
    probes = outputs.probes
    if not (len(rows) or outputs.transport_has_quantity):
        return None
    of_solute = probes.of(rows) if probes and len(rows) else None
    quantity = outputs.quantity if outputs.transport_has_quantity else None
    return read_transport(project, network, sources, of_solute, quantity)
