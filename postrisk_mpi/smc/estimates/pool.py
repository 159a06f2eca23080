"""From independent repeats to the answer: a probability, its relative standard error and a 95 % interval.

One repeat brings its own variance, from its genealogy. Several give it by their spread. A product of many
factors is skewed to the right, so intervals are taken on the log scale.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.estimates.bounds import joint_bound
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.records import CodedWarning, Evaluations, Outcome, Point


@dataclass(frozen=True)
class Estimate:
    threshold: float | tuple[float, ...]  # (low, high) for `between`
    probability: float | None  # None until a repeat has got there
    cov: float | None
    interval: tuple[float, float] | None
    repeats: tuple[float, ...]
    upper_bound: float | None = None  # where no particle of any repeat reached the hazard
    rules_out: float | None = None  # the search would have found a pathway of a higher probability
    with_failures: float | None = None  # the probability with failed runs taken as hazardous
    rarest_level: float | None = None  # that was reached, where the hazard was not
    rarest_probability: float | None = None


@dataclass(frozen=True)
class CurvePoint:
    level: float
    probability: float
    low: float
    high: float


@dataclass(frozen=True)
class Pooled:
    hazards: tuple[Estimate, ...]
    curve: tuple[CurvePoint, ...]
    log_evidence: float | None
    evaluations: Evaluations
    warnings: tuple[CodedWarning, ...]


def _log_mean(logs: Sequence[float], weights: Sequence[float]) -> float:
    with np.errstate(divide="ignore"):
        return float(np.logaddexp.reduce(np.array(logs) + np.log(np.array(weights) / sum(weights))))


def _mean_point(points: Sequence[Point], weights: Sequence[float]) -> Point:
    """The weighted mean, with the variance that the points themselves report."""
    log_mean = _log_mean([point.log_probability for point in points], weights)
    if log_mean == -math.inf:
        bounds = [1.0 if point.upper_bound is None else point.upper_bound for point in points]
        return Point(points[0].level, log_mean, 0.0, upper_bound=joint_bound(bounds))
    shares = np.array(weights) / sum(weights) * np.exp([point.log_probability - log_mean for point in points])
    terms = shares**2 * [point.variance for point in points]
    scatter = float(np.sum(terms**2 / [point.dof for point in points]))
    dof = float(terms.sum()) ** 2 / scatter if scatter > 0.0 else math.inf
    shared = float(shares @ [point.shared_variance for point in points])  # no averaging reduces it
    return Point(points[0].level, min(log_mean, 0.0), float(terms.sum()), dof, None, shared)


def _on_common_levels(outcomes: Sequence[Outcome]) -> list[list[Point]]:
    """For each level of the longest curve, each outcome's point there, interpolated."""
    curves = [outcome.curve for outcome in outcomes if outcome.curve]
    if not curves:
        return []
    longest = max(curves, key=lambda curve: (abs(curve[-1].level - curves[0][0].level), len(curve)))
    sign = -1.0 if longest[-1].level < longest[0].level else 1.0
    common = sign * np.array([point.level for point in longest])
    rows: list[list[Point]] = [[] for _ in longest]
    for outcome in outcomes:
        known = np.array(
            [(sign * p.level, p.log_probability, p.variance, min(p.dof, 1e9)) for p in outcome.curve]
        )
        for row, point, score in zip(rows, longest, common, strict=True):
            if len(known) and score <= known[-1, 0]:
                row.append(
                    Point(point.level, *(float(np.interp(score, known[:, 0], v)) for v in known.T[1:]))
                )
            elif outcome.finished:
                row.append(Point(point.level, -math.inf, 0.0))
    return rows


def average(outcomes: Sequence[Outcome], weights: Sequence[float]) -> Outcome:
    """The weighted mean of finished passes; all else is as in the last."""
    hazards = zip(*(outcome.hazards for outcome in outcomes), strict=True)
    evidences = [outcome.log_evidence for outcome in outcomes if outcome.log_evidence is not None]
    return replace(
        outcomes[-1],
        hazards=tuple(_mean_point([point for point in points if point], weights) for points in hazards),
        curve=tuple(_mean_point(points, weights) for points in _on_common_levels(outcomes)),
        log_evidence=_log_mean(evidences, weights) if evidences else None,
        rules_out=tuple(_rules_out(outcomes, index) for index in range(len(outcomes[-1].hazards))),
        failing=_failing(outcomes, weights),
    )


def _rules_out(outcomes: Sequence[Outcome], index: int) -> float | None:
    """The weakest of their searches, since each must find a pathway for the mean to hold all of it."""
    found = [one.rules_out[index] if one.rules_out else None for one in outcomes if one.hazards[index]]
    return None if None in found else max(filter(None, found), default=None)


def _failing(outcomes: Sequence[Outcome], weights: Sequence[float]) -> float | None:
    if all(outcome.failing is None for outcome in outcomes):
        return None
    return float(np.average([outcome.failing or 0.0 for outcome in outcomes], weights=weights))


def _interval(probability: float, variance: float, dof: float) -> tuple[float, float]:
    from scipy.special import stdtrit

    half_width = float(stdtrit(min(dof, 1e9), 0.975)) * math.sqrt(variance)
    # The estimate is unbiased, so its log is low by half its variance.
    lift = min(0.5 * math.log1p(variance), 0.5 * half_width)
    high = probability * math.exp(min(lift + half_width, 700.0))
    return probability * math.exp(lift - half_width), min(high, 1.0)


def interval(point: Point) -> tuple[float, float]:
    """Return the 95 % interval of one repeat's estimate."""
    return _interval(math.exp(point.log_probability), max(point.variance, point.shared_variance), point.dof)


def _estimate(threshold: float | tuple[float, ...], points: Sequence[Point]) -> Estimate:
    if not points:
        return Estimate(threshold, None, None, None, ())
    repeats = tuple(math.exp(point.log_probability) for point in points)
    count = len(points)
    own = _mean_point(points, [1.0] * count)
    probability = math.fsum(repeats) / count
    if probability == 0.0:
        bound = own.upper_bound or 0.0
        return Estimate(threshold, 0.0, None, (0.0, bound), repeats, bound)
    variance = own.variance
    low, high = _interval(probability, max(variance, own.shared_variance), own.dof)
    if count > 1:
        variance = float(np.var(np.array(repeats) / probability, ddof=1)) / count
        spread = _interval(probability, variance + own.shared_variance, count - 1.0)
        # A few repeats can agree by luck, so their interval is never narrower than their own error bars say.
        low, high = spread if count >= h.ENOUGH_REPEATS else (min(low, spread[0]), max(high, spread[1]))
    if probability > 1.0 - 1e-12:  # all particles are hazardous, but a safe share may have been missed
        low = min(low, 0.05 ** (1.0 / sum(min(point.dof, 1e9) for point in points)))
    return Estimate(threshold, probability, math.sqrt(variance), (low, high), repeats)


def _with_search(estimate: Estimate, rules_out: float | None, failing: float | None) -> Estimate:
    if estimate.probability is None:
        return estimate
    both = None if failing is None else failing + (1.0 - failing) * estimate.probability
    return replace(estimate, rules_out=rules_out, with_failures=both)


def _unreached(
    estimates: Sequence[Estimate], goals: Sequence[float], rarest: CurvePoint | None
) -> tuple[Estimate, ...]:
    """Give each threshold that was not reached the rarest level that was. No milder one's bound is lower."""
    completed = []
    for estimate, goal in zip(estimates, goals, strict=True):
        if estimate.upper_bound is None:
            completed.append(estimate)
            continue
        of_milder = [
            other.interval[1] + (0.0 if other.upper_bound else _beyond_interval(other))
            for other, milder in zip(estimates, goals, strict=True)
            if milder < goal and other.interval
        ]
        bound = min([estimate.upper_bound, *of_milder])
        estimate = replace(estimate, upper_bound=bound, interval=(0.0, bound))
        if rarest is not None:
            estimate = replace(estimate, rarest_level=rarest.level, rarest_probability=rarest.probability)
        completed.append(estimate)
    return tuple(completed)


def _beyond_interval(estimate: Estimate) -> float:
    """Return by how much a pathway that the search cannot rule out would lie above the interval."""
    assert estimate.interval is not None
    return max((1.0 if estimate.rules_out is None else estimate.rules_out) - estimate.interval[1], 0.0)


def _warnings(
    outcomes: Sequence[Outcome], estimates: Sequence[Estimate], runs: Evaluations
) -> list[CodedWarning]:
    count = len(outcomes)
    pooled = []
    for warning, times in Counter(warning for outcome in outcomes for warning in outcome.warnings).items():
        if warning.code != warnings.FEW_ANCESTORS.code or count < h.ENOUGH_REPEATS:
            pooled.append(warning if count == 1 else warnings.in_repeats(warning, times, count))
    if any((estimate.cov or 0.0) > h.ROUGH_COV for estimate in estimates):
        pooled.append(warnings.ROUGH)
    if runs.failed:
        pooled.append(warnings.runs_failed(runs))
    elif any((estimate.with_failures or 0.0) > 2.0 * (estimate.probability or 0.0) for estimate in estimates):
        pooled.append(warnings.FAILS_NEARBY)
    return pooled


def pool(outcomes: Sequence[Outcome], hazard: Hazard | None) -> Pooled:
    """Repeats that have not reached a threshold yet are left out of its estimate."""
    thresholds: Sequence[float | tuple[float, ...]] = ()
    if hazard is not None:
        thresholds = (hazard.thresholds,) if hazard.kind == "between" else hazard.thresholds
    estimates = tuple(
        _estimate(threshold, [point for outcome in outcomes if (point := outcome.hazards[index])])
        for index, threshold in enumerate(thresholds)
    )
    failing = _failing(outcomes, [1.0] * len(outcomes))
    estimates = tuple(
        _with_search(estimate, _rules_out(outcomes, index), failing)
        for index, estimate in enumerate(estimates)
    )
    curve = []
    rarest = None  # that every repeat has reached
    for points in _on_common_levels(outcomes):
        estimate = _estimate(points[0].level, points)
        if estimate.probability and estimate.interval:
            curve.append(CurvePoint(points[0].level, estimate.probability, *estimate.interval))
            rarest = curve[-1] if all(estimate.repeats) else rarest
    if hazard is not None:
        estimates = _unreached(estimates, hazard.goals, rarest)
    evidences = [outcome.log_evidence for outcome in outcomes if outcome.log_evidence is not None]
    runs = sum((outcome.evaluations for outcome in outcomes), Evaluations())
    log_evidence = _log_mean(evidences, [1.0] * len(evidences)) if evidences else None
    return Pooled(estimates, tuple(curve), log_evidence, runs, tuple(_warnings(outcomes, estimates, runs)))
