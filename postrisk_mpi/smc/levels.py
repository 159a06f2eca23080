"""Stage two's choice of the next target: the level that the score must reach.

An adaptive level is an order statistic: the k-th smallest score, with only the particles strictly above it
kept, and their true share counted. An interpolated quantile would overstate a probability of 1e-9 several
hundred times. If many particles have the same score (a *plateau*), the level cannot rise. A random share of
them is dropped, by lowering their weight, while the chains look for higher values.
"""

import math
from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.settings import RiskSettings


def logarithmic(first: float, last: float, count: int) -> list[float]:
    """The paper's sequence T_k = first + a log k, which ends at `last`."""
    rise = (last - first) / math.log(count)
    return [first + rise * math.log(k) for k in range(1, count)] + [last]


def place(scores: Sequence[float], goals: Sequence[float]) -> list[float]:
    """Move the nearest free level onto each goal that lies within the rising sequence."""
    placed = list(scores)
    for goal in sorted(goals):
        free = [index for index, score in enumerate(placed) if score not in goals]
        if goal not in placed and free and scores[0] <= goal <= scores[-1]:
            placed[min(free, key=lambda index: abs(placed[index] - goal))] = goal
    return sorted(placed)


def through(scores: Sequence[float], goals: Sequence[float]) -> tuple[float, ...]:
    """A rising sequence that holds every goal and ends at the rarest."""
    return tuple(sorted({*goals, *(score for score in scores if score < max(goals))}))


def exceeded(scores: Floats, shares: Sequence[float], below: float) -> list[float]:
    """The distinct scores that these shares of `scores` reach, as far as they are finite and `below`."""
    marks = np.unique(np.quantile(scores, 1.0 - np.array(shares), method="lower")) if len(scores) else ()
    return [float(mark) for mark in marks if -math.inf < mark < below]


def next_level(settings: RiskSettings, goals: Sequence[float], target: Target, scores: Floats) -> Target:
    """The next target, given the scores of all live particles, which have equal weights."""
    ahead = [
        score for score in settings.levels or sorted(goals) if target.score is None or score > target.score
    ]
    ahead_target = Target(target.exponent, ahead[0])
    if settings.levels is not None:
        return ahead_target
    count = len(scores)
    discarded = min(max(round(settings.discard * count), 1), count - 1)
    level = float(np.partition(scores, discarded - 1)[discarded - 1])
    if level >= ahead[0]:
        return ahead_target
    wanted = count - discarded
    above = np.count_nonzero(scores > level)
    tied = np.count_nonzero(scores == level)
    if h.PLATEAU_BELOW * above >= wanted:
        return Target(target.exponent, level, -math.inf)
    log_tie = math.log((wanted - above) / tied) + (target.log_tie if level == target.score else 0.0)
    return Target(target.exponent, level, log_tie)
