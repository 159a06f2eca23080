"""Replace a threshold's probability by a better estimate, and correct the exceedance curve to match."""

import math
from dataclasses import replace
from typing import NamedTuple

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates.bridge import Mass
from postrisk_mpi.smc.problem import Hazard, Target
from postrisk_mpi.smc.records import Ending, Point
from postrisk_mpi.smc.state import State, Tail


def with_bridge(state: State, mass: Mass) -> State:
    """Replace the last threshold's probability by that from bridge sampling."""
    old = state.tail.reached[-1]
    new = Point(old.level, old.log_probability + mass.log_change, mass.variance, mass.dof)
    return _with_tail(state, _stretched(state.tail, replace(new, shared_variance=mass.shared_variance)))


def _with_tail(state: State, tail: Tail) -> State:
    """Return the state in which later levels go on from the last threshold's new estimate."""
    last = tail.reached[-1]
    tail = replace(tail, log_probability=last.log_probability, shared_variance=last.shared_variance)
    return replace(state, tail=tail, genealogy=state.genealogy.restarted(last.variance, last.dof))


def _stretched(tail: Tail, new: Point) -> Tail:
    """Return the tail with a new last threshold, and with the curve since the one before stretched to it."""
    *milder, old = tail.reached
    start = milder[-1].log_probability if milder else 0.0
    new = replace(new, log_probability=min(new.log_probability, start))

    def stretched(point: Point) -> Point:
        if not point.log_probability < start:
            return point
        part = (point.log_probability - start) / (old.log_probability - start)
        variance = min(point.variance, max(old.variance - point.variance, 0.0) + new.variance)
        return replace(point, log_probability=start + part * (new.log_probability - start), variance=variance)

    return replace(tail, curve=(*map(stretched, tail.curve[:-1]), new), reached=(*milder, new))


class Addition(NamedTuple):
    """Ways to a threshold that the levels had missed: their probability, and weighted scores about them."""

    probability: float
    scores: Floats
    masses: Floats


def with_search(hazard: Hazard, state: State, new: Point, added: Addition) -> State:
    """Take over the search's estimate for the threshold that was reached last, or was given up."""
    tail = state.tail
    goal = hazard.sign * new.level
    probability = math.exp(new.log_probability)
    if state.step.gave_up:
        tail = replace(tail, curve=(*tail.curve, new), reached=(*tail.reached, new))
        tail = replace(tail, upper_bound=None, plateau_chains=())
        ending: Ending | None = "reached" if goal == max(hazard.goals) else None
        state = replace(state, target=Target(1.0, goal), step=replace(state.step, ending=ending))
    elif not added.probability:
        tail = _stretched(tail, new)
    milder = tail.reached[-2] if len(tail.reached) > 1 else None

    def raised(point: Point) -> Point:
        """The added ways reach the milder levels too. A threshold's own search has counted them already."""
        score = hazard.sign * point.level
        old = math.exp(point.log_probability)
        if milder is not None and score <= hazard.sign * milder.level:
            return point if old >= probability else replace(new, level=point.level)
        more = max(float(added.masses[added.scores >= score].sum()), added.probability)
        # The draws cover less and less of a way at milder levels, so its gain there is uncertain.
        spread = (h.CURVE_GAIN_ERROR * (more - added.probability)) ** 2 + more**2 * new.variance
        total = max(old + more, probability)
        variance = (old**2 * point.variance + spread) / total**2
        return replace(point, log_probability=min(math.log(total), 0.0), variance=variance)

    if added.probability:
        curve = (*map(raised, tail.curve[:-1]), new)
        tail = replace(tail, curve=curve, reached=(*map(raised, tail.reached[:-1]), new))
    return _with_tail(state, tail)
