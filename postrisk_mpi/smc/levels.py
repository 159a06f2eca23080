"""Stage two's choice of the next target: the level that the score must reach.

An adaptive level is an order statistic: the k-th smallest score, with only the particles strictly above it
kept, and their true share counted. An interpolated quantile would overstate a probability of 1e-9 several
hundred times. If many particles have the same score (a *plateau*), the level cannot rise. A random share of
them is dropped, by lowering their weight, while the chains look for higher values.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.problem import Hazard, Target
from postrisk_mpi.smc.settings import RiskSettings


def logarithmic(first: float, last: float, count: int) -> list[float]:
    """Return the paper's sequence T_k = first + a log k, which ends at `last`."""
    rise = (last - first) / math.log(count)
    return [first + rise * math.log(k) for k in range(1, count)] + [last]


def place(scores: Sequence[float], goals: Sequence[float]) -> list[float]:
    """Return the rising scores, with the nearest free one moved onto each goal that lies among them."""
    placed = list(scores)
    for goal in sorted(goals):
        free = [index for index, score in enumerate(placed) if score not in goals]
        if goal not in placed and free and scores[0] <= goal <= scores[-1]:
            placed[min(free, key=lambda index: abs(placed[index] - goal))] = goal
    return sorted(placed)


def through(scores: Sequence[float], goals: Sequence[float]) -> tuple[float, ...]:
    """Return a rising sequence that holds every goal and ends at the rarest."""
    return tuple(sorted({*goals, *(score for score in scores if score < max(goals))}))


def exceeded(scores: Floats, shares: Sequence[float], below: float) -> list[float]:
    """Return the distinct scores that these shares of `scores` reach, if finite and under `below`."""
    marks = np.unique(np.quantile(scores, 1.0 - np.array(shares), method="lower")) if len(scores) else ()
    return [float(mark) for mark in marks if -math.inf < mark < below]


def next_level(settings: RiskSettings, goals: Sequence[float], target: Target, scores: Floats) -> Target:
    """Return the next target, given the scores of all live particles, which have equal weights."""
    ahead = min(score for score in settings.levels or goals if target.score is None or score > target.score)
    if settings.levels is not None:
        return Target(target.exponent, ahead)
    count = len(scores)
    discarded = min(max(round(settings.discard * count), 1), count - 1)
    level = float(np.partition(scores, discarded - 1)[discarded - 1])
    if level >= ahead:
        return Target(target.exponent, ahead)
    wanted = count - discarded
    above = np.count_nonzero(scores > level)
    tied = np.count_nonzero(scores == level)
    if h.PLATEAU_BELOW * above >= wanted:
        return Target(target.exponent, level, -math.inf)
    log_tie = math.log((wanted - above) / tied) + (target.log_tie if level == target.score else 0.0)
    return Target(target.exponent, level, log_tie)


def normal_tail(distance: float) -> float:
    """Return the probability that a standard normal value exceeds `distance`."""
    return 0.5 * math.erfc(distance / math.sqrt(2.0))


def deviations(probability: float, at_most: float = 0.5) -> float:
    """Return how far out a standard normal's tail begins that has this probability, or `at_most` if less."""
    return -NormalDist().inv_cdf(min(max(probability, 1e-300), at_most))


def levels_left(
    settings: RiskSettings, hazard: Hazard, scores: Floats, log_probability: float, score: float
) -> float:
    """Return how many levels are needed from `score` on, if the tail of `scores` goes on like a normal's.

    `log_probability` is that of the subset from which `scores` come.
    """
    if settings.levels is not None:
        return sum(level > score for level in settings.levels)
    goal = max(hazard.goals)
    survivors = np.sort(scores[np.isfinite(scores) & (scores >= score)])
    log_here = log_probability + math.log(max(len(survivors), 1) / len(scores))
    log_goal = math.log(settings.floor)
    if len(survivors) >= 4:
        # A straight line on normal probability paper, through the survivors' lowest score and top fifth.
        points = np.array([survivors[0], survivors[int(0.8 * len(survivors))], goal])
        if hazard.kind == "below" and goal < 0.0:  # a time or a head that only just stays positive
            points = -np.log(-np.minimum(points, goal))
        near = deviations(math.exp(log_here), at_most=0.999)
        far = deviations(0.2 * math.exp(log_here))
        if points[1] > points[0]:
            distance = near + (far - near) * (points[2] - points[0]) / (points[1] - points[0])
            log_goal = max(log_goal, math.log(normal_tail(min(distance, 30.0))))
    thresholds = sum(score < other for other in hazard.goals)  # each cuts a level short
    return max(log_here - log_goal, 0.0) / -math.log1p(-settings.discard) + 0.5 * thresholds + 0.5
