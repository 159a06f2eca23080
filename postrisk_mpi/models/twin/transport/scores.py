"""Quantities that need one factor and a few solves: breakthrough times, travel times and captured shares.

For particles the water runs backwards from the places where they would arrive, which are held at a
concentration of 1. The concentration in a cell at time t is then the chance that a particle from that cell
has arrived by t (Neupauer and Wilson 1999), so one solve serves all the particles.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.twin.network import Network
from postrisk_mpi.models.twin.record import Record
from postrisk_mpi.models.twin.transport.arrival import RATE_TIMES_ARRIVAL, arrival_times
from postrisk_mpi.models.twin.transport.medium import ByRecords, March, Medium, Span, scattering
from postrisk_mpi.models.twin.transport.solute import Solute
from postrisk_mpi.models.twin.transport.times import Schedule

# Takes the weights of the outputs, and adds to those of the table and of the records.
PullBack = Callable[[Floats, Floats, ByRecords], None]

MOST_GROUPS = 8  # more cells than this are put into groups
_SCALE = 1e150  # on all concentrations, so that a plume may be as weak as 1e-430 of its source
_MIXING = 0.02  # enough for a smooth gradient where a flow changes its direction
_TRIALS = 8  # of the rate, on the untouched model


class Groups:
    """Runs of neighbouring cells. A branch is the lowest or the highest value in its group."""

    def __init__(self, cells: int, reduction: Literal["lowest", "highest"]) -> None:
        self._groups = np.array_split(np.arange(cells), min(cells, MOST_GROUPS))
        self._sign = 1.0 if reduction == "highest" else -1.0
        self.count = len(self._groups)

    def chosen(self, values: Floats) -> tuple[Ints, Ints]:
        """Return the index, into (cells, sets), of each branch's value."""
        rows = [group[0] + (self._sign * values[group]).argmax(axis=0) for group in self._groups]
        return np.array(rows), np.arange(values.shape[1])


class Arrival:
    """When the concentration in any of some cells first reaches a limit. Particles start at `release`."""

    reduction: Literal["lowest", "highest"] = "lowest"

    def __init__(
        self, network: Network, solute: Solute, cells: Ints, limit: float, release: float | None = None
    ) -> None:
        background = float(solute.start[cells].min())
        background = background if 0 < background < limit else 0.0
        # Without its cross terms, dispersion mixes too much across the flow. Leaving out as much as upstream
        # weighting adds makes the times a little late, but ranks them better.
        solute = replace(
            solute.above(background, _SCALE), upstream=solute.upstream and not solute.cross_terms
        )
        self._medium = Medium(network, solute, _MIXING)
        self._schedule = Schedule(network, solute)
        self._cells = cells
        self._limit = max(limit - background, 1e-100) * _SCALE
        self._groups = Groups(len(cells), self.reduction)
        self._onset = solute.onset if release is None else release
        self._delay = self._onset if release is None else 0.0
        self._latest = solute.timeline.end - self._onset if release is None else np.inf
        self.branches = self._groups.count
        later = self._schedule.ends > self._onset
        self.steps = {*self._schedule.steps[later].tolist(), int(self._schedule.steps[-1])}
        self._expect(max(solute.timeline.end - self._onset, 1e-30) / 2)

    def _expect(self, time: float) -> None:
        """Suit the transform to an arrival this long after the onset. Three steps give F and its slopes."""
        rate = RATE_TIMES_ARRIVAL / time
        self._span = Span(self._schedule.fading(self._onset, rate), rate, 3)

    def prepare(self, untouched: Callable[[], Floats]) -> None:
        """Choose the variable of the transform. `untouched` gives the branches of the untouched model."""
        for _ in range(_TRIALS):
            time = min(float(untouched().min()) - self._delay, self._latest)
            if not time > 0 or abs(np.log(time * self._span.rate / RATE_TIMES_ARRIVAL)) < 0.05:
                break
            self._expect(time)

    def run(self, table: Floats, records: Mapping[int, Record]) -> tuple[Floats, PullBack]:
        """Return the earliest time in each group of cells, as (branches, sets), and its pull-back."""
        march = March(self._medium, [self._span], table, records, self._cells, once=True)
        times, slopes = arrival_times(march.values, self._span.rate, self._limit)
        chosen = self._groups.chosen(times)

        def pull_back(by_branches: Floats, by_table: Floats, by_records: ByRecords) -> None:
            by_times = np.zeros_like(times)
            by_times[chosen] = by_branches
            march.pull_back(slopes * by_times, by_table, by_records)

        return self._delay + times[chosen], pull_back


class Capture:
    """The share of the particles that arrive at all: the steady state, or one step to the end of the run."""

    reduction: Literal["lowest", "highest"] = "highest"
    branches = 1

    def __init__(self, network: Network, solute: Solute, cells: Ints, release: float) -> None:
        schedule = Schedule(network, solute)
        left = solute.timeline.end - release
        lasting = network.timeline.periods[-1].steady or left <= 0
        pieces = schedule.fading(release, 0.0) if lasting else schedule.between(release, np.inf)
        self._span = Span(pieces, 1e-30 if lasting else 1.0 / left, 1)
        self._medium = Medium(network, solute, _MIXING)
        self._cells = cells
        self._mean = scattering(np.zeros(len(cells), np.int64), 1, 1.0 / len(cells))
        self.steps = {piece.step for piece in pieces}

    def run(self, table: Floats, records: Mapping[int, Record]) -> tuple[Floats, PullBack]:
        march = March(self._medium, [self._span], table, records, self._cells)

        def pull_back(by_branches: Floats, by_table: Floats, by_records: ByRecords) -> None:
            march.pull_back((self._mean.T @ by_branches)[None], by_table, by_records)

        return self._mean @ march.values[0], pull_back
