"""Find modes of the twin's posterior by L-BFGS, from many starts at once.

The cost is potential(x) + x' inverse(C) x / 2, where C is the prior's covariance. Each point x is kept with
its dual u = inverse(C) x, so no inverse is needed. The first guess at the inverse Hessian is the covariance
of the posterior that tempering has found.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import dots
from postrisk_mpi.smc.guided.search.normal import Normal, duals_within, wide_draws
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.guided.tasks import count_twin_runs
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.particles import Chains


class Step(NamedTuple):
    """One of the past steps of each start. Its `inverse` is 0 where it taught nothing."""

    change: Floats
    dual_change: Floats
    gradient_change: Floats
    inverse: Floats  # of change @ gradient_change


def _direction(normal: Normal, gradient: Floats, past: list[Step]) -> tuple[Floats, Floats]:
    """Return the quasi-Newton step and its dual, by the two loops of Nocedal and Wright's algorithm 7.4."""
    rest = -gradient
    factors = []
    for step in reversed(past):
        factors.append(step.inverse * dots(step.change, rest))
        rest = rest - factors[-1][:, None] * step.gradient_change
    change = normal.covariance_times(rest)
    dual = normal.prior_duals(rest)
    for step, factor in zip(past, reversed(factors), strict=True):
        more = (factor - step.inverse * dots(step.gradient_change, change))[:, None]
        change += more * step.change
        dual += more * step.dual_change
    return change, dual


class Ends(NamedTuple):
    """Where each start has led."""

    duals: Floats
    costs: Floats
    settled: Bools  # at a minimum


def minimise(target: TwinTarget, normal: Normal, duals: Floats, counts: Counts) -> Ends:
    """Go downhill from the starts that have these duals."""

    def evaluate(states: Floats, duals: Floats) -> tuple[Floats, Floats]:
        count_twin_runs(counts, target, len(states))
        _, potential, gradient = target.evaluate(states)
        return potential + 0.5 * dots(states, duals), gradient + duals

    ends = Ends(duals.copy(), np.full(len(duals), np.nan), np.zeros(len(duals), bool))
    rows = np.arange(len(duals))
    states = normal.prior.covariance_times(duals)
    costs, gradient = evaluate(states, duals)
    caution = np.ones(len(duals))  # falls with each step that was refused
    past: list[Step] = []
    for _ in range(h.OPTIMISATION_STEPS):
        change, dual_change = _direction(normal, gradient, past)
        promised = -dots(gradient, change)
        # The slope shows a gain that the steps so far may hide, as after they have crossed a kink.
        settled = np.maximum(promised, dots(gradient, normal.covariance_times(gradient))) < h.SETTLED_COST
        ends.duals[rows] = duals
        ends.costs[rows] = costs
        ends.settled[rows] = settled
        going = ~settled & np.isfinite(promised) & (caution > h.LEAST_CAUTION)
        if not going.all():
            rows = rows[going]
            states, duals, costs, gradient = (part[going] for part in (states, duals, costs, gradient))
            caution, change, dual_change, promised = (
                part[going] for part in (caution, change, dual_change, promised)
            )
            past = [Step(*(part[going] for part in step)) for step in past]
        if not len(rows):
            break
        # A long step would jump over the mode whose basin the start lies in.
        longest = np.maximum(h.LONGEST_STEP_SHARE * np.sqrt(dots(states, duals)), h.LONGEST_STEP_SHARE)
        share = caution * np.minimum(longest / np.sqrt(dots(change, dual_change)), 1.0)
        change *= share[:, None]
        dual_change *= share[:, None]
        new_costs, new_gradient = evaluate(states + change, duals + dual_change)
        accepted = new_costs < costs
        curvature = dots(change, new_gradient - gradient)
        teaches = curvature > 1e-9 * share * promised
        gradient_change = np.where(teaches[:, None], new_gradient - gradient, 0.0)
        step = Step(change, dual_change, gradient_change, np.where(teaches, 1.0 / curvature, 0.0))
        past = [*past, step][-h.REMEMBERED_STEPS :]
        states = np.where(accepted[:, None], states + change, states)
        duals = np.where(accepted[:, None], duals + dual_change, duals)
        costs = np.where(accepted, new_costs, costs)
        gradient = np.where(accepted[:, None], new_gradient, gradient)
        caution = np.where(accepted, np.minimum(4.0 * caution, 1.0), 0.25 * caution)
    return ends


def is_own_start(slots: Ints, spacing: int, ticks: Ints | int) -> Bools:
    return (slots // spacing + ticks) % h.STARTS_PER_OWN_START == 0


@dataclass(frozen=True)
class Optimise:
    """Each tick minimises from one start. `totals` is (chains, ticks, 1 + size): the cost, then the dual.

    A few starts are the chain's own state, and the others are wide draws from the prior. The first kind
    stands for a place where the chains are, so its end is kept even if it has not settled.
    """

    target: TwinTarget
    normal: Normal
    broad: Subspace | None
    spacing: int  # of the slots that take part
    ticks: int
    streams: Streams
    counts: Counts

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        for tick in range(first, self.ticks):
            streams = self.streams.of_slots(chains.slots[rows]).at(tick)
            starts = wide_draws(self.normal.prior, streams)
            own = is_own_start(streams.slots, self.spacing, tick)
            starts[own] = chains.particles.states[rows[own], -1]
            with np.errstate(all="ignore"):
                ends = minimise(self.target, self.normal, duals_within(self.broad, starts), self.counts)
            costs = np.where(ends.settled | own, ends.costs, np.nan)
            chains.totals[rows, tick] = np.column_stack([costs, ends.duals])
            yield
