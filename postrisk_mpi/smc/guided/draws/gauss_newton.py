"""The Gauss-Newton method: find a mode of the twin's posterior, or its likeliest state at some height.

Each round takes a Jacobian. A start near the solution needs about three, and a wide one about eight.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.draws.anchor import Tangent, whitening
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.particles import Chains, Particles


class Wish(NamedTuple):
    """The score that an anchor is to have: the `goal`, but within a range of deviations above the mean."""

    goal: float
    lowest: float
    highest: float

    def score(self, mean: float, spread: float) -> float:
        return min(max(self.goal, mean + self.lowest * spread), mean + self.highest * spread)


class Searches(NamedTuple):
    """Views of the chains' `totals`. Their states are the chains' own."""

    shares: Floats  # of the next step, that will be taken
    lengths: Floats  # the last step's squared length in posterior deviations; NaN if the twin has failed
    costs: Floats  # before that step
    duals: Floats

    @staticmethod
    def of(totals: Floats) -> "Searches":
        return Searches(totals[:, 0], totals[:, 1], totals[:, 2], totals[:, 3:])


def starting_at(states: Floats, duals: Floats, first_slot: int) -> Chains:
    chains = Chains.fresh(Particles.blank((len(states), 1), states.shape[1], 0), first_slot)
    chains.particles.states[:, 0] = states
    chains.totals = np.hstack([np.tile([1.0, np.inf, np.inf], (len(states), 1)), duals])
    return chains


def tangents(target: TwinTarget, states: Floats, counts: Counts) -> list[Tangent]:
    """Return the twin's linearisation at each state. Few states are copied, to fill the twin's vector."""
    count, size = states.shape
    readings = target.readings_width
    if not readings:
        return [Tangent(np.empty(0), states[:0], states[:0], 0)] * count
    matrix, origin = whitening(target.twin.errors, readings)
    copies = min(max(h.TWIN_VECTOR // count, 1), readings)
    each = math.ceil(readings / copies)
    # The copies take neighbouring data together, since the latest datum's time sets the cost for all.
    weights = np.pad(matrix, ((0, copies * each - readings), (0, 0))).reshape(each, copies, -1).swapaxes(0, 1)
    outputs, gradients = target.jacobians(np.repeat(states, copies, axis=0), np.tile(weights, (count, 1, 1)))
    counts["twin"] += count * readings
    misfits = target.readings(outputs[::copies], states) - origin
    jacobians = [
        own.swapaxes(0, 1).reshape(-1, size)[:readings].copy()
        for own in gradients.reshape(count, copies, each, size)
    ]
    prior = target.problem.prior
    return [
        Tangent(matrix @ misfit - own @ state, own, prior.covariance_times(own), target.observations)
        for misfit, own, state in zip(misfits, jacobians, states, strict=True)
    ]


@dataclass(frozen=True)
class GaussNewton:
    """Each tick is a round for the chains that have not settled."""

    target: TwinTarget
    wish: Wish | None
    counts: Counts
    ticks: int = h.GAUSS_NEWTON_ROUNDS

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        searches = Searches.of(chains.totals)
        states = chains.particles.states[:, 0]
        for _ in range(first, self.ticks):
            going = rows[searches.lengths[rows] > h.SETTLED_STEP]
            for start in range(0, len(going), h.TWIN_VECTOR):
                some = going[start : start + h.TWIN_VECTOR]
                with np.errstate(all="ignore"):
                    for row, tangent in zip(
                        some, tangents(self.target, states[some], self.counts), strict=True
                    ):
                        self._step(tangent, states[row], searches, row)
            yield

    def settle(self, chains: Chains) -> None:
        """Make all rounds on this rank, without a pause."""
        list(self.run(chains, np.arange(len(chains)), 0))

    def _step(self, tangent: Tangent, state: Floats, searches: Searches, row: int) -> None:
        """Change the state and its row of the `searches` in place."""
        if not tangent.is_usable:
            searches.lengths[row] = np.nan
            return
        dual = searches.duals[row]
        of_data = tangent.gradients[: tangent.data]
        squared = float(np.sum(state * dual))
        searches.costs[row] = 0.5 * (
            squared + np.square(tangent.offsets[: tangent.data] + of_data @ state).sum()
        )
        aim = tangent.likeliest(self.wish.score(*tangent.score_moments()) if self.wish else None)
        change = aim.state - state
        dual_change = aim.dual - dual
        length = float(np.sum(change * dual_change) + np.square(of_data @ change).sum())
        if not self.wish and np.sum(change * dual_change) > h.LONGEST_CLIMB**2:
            # Fit the data, but keep a part of the state. A whole step would leave the basin that it lies in.
            aim = tangent._replace(offsets=tangent.offsets + h.KEPT_STATE * of_data @ state).likeliest(None)
            change = aim.state - (1.0 - h.KEPT_STATE) * state
            dual_change = aim.dual - (1.0 - h.KEPT_STATE) * dual
        share = searches.shares[row]
        searches.shares[row] = share = (
            min(2.0 * share, 1.0) if length < searches.lengths[row] else 0.5 * share
        )
        searches.lengths[row] = length
        longest = max(h.LONGEST_CLIMB, h.KEPT_STATE * math.sqrt(max(squared, 0.0)))
        share = min(share, longest / math.sqrt(max(np.sum(change * dual_change), 1e-9)))
        state += share * change
        dual += share * dual_change
