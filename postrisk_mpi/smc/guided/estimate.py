"""From the twin's levels and the model's runs to probabilities and their errors.

Multistate bridge sampling (Shirts and Chodera 2008) gives each state of any level a weight W in the twin's
posterior. With g a guess from the twin at whether a state is hazardous, the mass of the model's hazard is

    sum of W g over all states  *  [sum of W r H / p] / [sum of W g / p] over the real runs,

where r is the model's likelihood over the twin's, H is 1 if the model's quantity is hazardous, and p is the
chance that the state was chosen. The safe states' mass is found alike. A poor g or a poor twin adds variance,
and only the bias that any ratio of sums has. The variance comes from leaving out groups of chains in turn, so
it covers both the chains and the real runs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc.guided import heuristics as h


def log_sum(logs: Floats, axis: int) -> Floats:
    largest = logs.max(axis=axis, keepdims=True)
    return (largest + np.log(np.exp(logs - largest).sum(axis=axis, keepdims=True))).squeeze(axis)


def level_masses(log_levels: Floats, counts: Ints, start: Floats | None = None) -> Floats:
    """The log of each level's mass over the first's, by Newton's method on the likelihood of the samples.

    `log_levels` is (states, levels), with the `counts` states of one level after another.
    """
    if start is None:
        parts = np.split(log_levels, np.cumsum(counts)[:-1])[:-1]
        rises = [log_sum(own[:, at + 1] - own[:, at], 0) - math.log(len(own)) for at, own in enumerate(parts)]
        start = np.cumsum([0.0, *rises])
    masses = start.copy()
    for _ in range(h.MASS_ROUNDS):
        terms = log_levels + np.log(counts) - masses
        shares = np.exp(terms - log_sum(terms, 1)[:, None])
        totals = shares.sum(axis=0)
        curvature = np.diag(totals) - np.einsum("ij,ik->jk", shares, shares) + 1e-9 * np.eye(len(counts))
        change = np.linalg.solve(curvature[1:, 1:], (totals - counts)[1:])
        largest = float(np.abs(change).max(initial=0.0))
        masses[1:] += change / max(largest, 1.0)
        if largest < 1e-6:
            break
    return masses


def posterior_weights(log_levels: Floats, counts: Ints | Floats, masses: Floats) -> Floats:
    """W for any states, up to a factor."""
    return np.exp(-log_sum(log_levels + np.log(counts) - masses, 1))


def effective_number(weights: Floats) -> float:
    total = float(weights.sum())
    return total**2 / float(np.square(weights).sum()) if total > 0.0 else 0.0


@dataclass(frozen=True)
class States:
    """Some states of the levels, in the order of the levels."""

    group: Ints  # of chains
    log_levels: Floats  # (states, levels)
    guesses: Floats  # (states, thresholds): g
    sides: Floats  # (states, 2): 1 if it counts in the hazard's mass, and in that of the safe states; or 0


@dataclass(frozen=True)
class Estimates:
    """One number for each threshold."""

    probabilities: Floats
    variances: Floats  # of the log
    dofs: Floats
    effective_runs: Floats  # the fewer of those that measure the hazard and the safe states, where both count
    weights: Floats  # W / p of each real run
    is_met: Bools  # the runs have met the states in which the guess expects the hazard


def _sums(weights: Floats, hazardous: Floats, safe: Floats) -> Floats:
    """Return the weighted sums of both kinds of term, as (2, thresholds). Each has its column of weights."""
    return np.array([(weights[:, :1] * hazardous).sum(axis=0), (weights[:, 1:] * safe).sum(axis=0)])


def _correction(known: Floats, guessed: Floats, of_all: Floats | None) -> Floats:
    """Return the guess's sum over all states over its sum over the runs; NaN where that is of no use.

    Where the runs have hardly met the states that the guess expects, it cannot correct them. That is decided
    once, from `of_all`, the result for all groups. Otherwise leaving one out could change the method.
    """
    if of_all is None:
        usable = (guessed * h.LARGEST_GUESS_RATIO > known) & (known > 0.0)
    else:
        usable = ~np.isnan(of_all) & (guessed > 0.0)
    return np.divide(known, guessed, out=np.full_like(known, np.nan), where=usable)


def estimate(
    level: Ints, every: States, runs: States, chances: Floats, ratios: Floats, hazardous: Floats
) -> Estimates:
    """`level` says where `every` state was sampled.

    `chances` is p, `ratios` is r up to a factor, and `hazardous` is H as (runs, thresholds).
    """
    levels = every.log_levels.shape[1]
    inside = ratios[:, None] * hazardous
    outside = ratios[:, None] * (1 - hazardous)

    def without(group: int, start: Floats | None, of_all: Floats | None) -> tuple[Floats, ...]:
        """Return the probabilities without a group, with their masses, run weights and corrections."""
        own = every.group != group
        ran = runs.group != group
        counts = np.bincount(level[own], minlength=levels)
        masses = level_masses(every.log_levels[own], counts, start)
        weights = posterior_weights(every.log_levels[own], counts, masses)[:, None] * every.sides[own]
        run_weights = (ran * posterior_weights(runs.log_levels, counts, masses) / chances)[
            :, None
        ] * runs.sides
        known = _sums(weights, every.guesses[own], 1.0 - every.guesses[own])
        corrections = _correction(known, _sums(run_weights, runs.guesses, 1.0 - runs.guesses), of_all)
        hazard, safe = _sums(run_weights, inside, outside) * np.nan_to_num(corrections, nan=1.0)
        return hazard / np.maximum(hazard + safe, 1e-300), masses, run_weights, corrections

    probabilities, masses, weights, corrections = without(-1, None, None)
    groups: Sequence[int] = np.unique(every.group).tolist()
    others = np.array([without(group, masses, corrections)[0] for group in groups])
    others /= np.maximum(probabilities, 1e-300)
    effective = np.array(
        [
            min(
                effective_number(weights[:, 0] * hits) / max(1.0 - p, 1e-9) ** 2,
                effective_number(weights[:, 1] * ratios),
            )
            for hits, p in zip(inside.T, probabilities, strict=True)
        ]
    )
    even = effective_number(ratios) > (1.0 - h.HARMLESS_MISMATCH) * len(ratios)
    agree = even & (np.abs(hazardous - runs.guesses).mean(axis=0) < h.AGREEMENT) & (hazardous.sum(axis=0) > 2)
    effective[agree] = len(ratios)
    # If a few groups make most of the variance, it is known less well (Satterthwaite).
    squares = np.square(others - others.mean(axis=0))
    carrying = 3.0 * np.square(squares.sum(axis=0)) / np.maximum(np.square(squares).sum(axis=0), 1e-300)
    dofs = np.clip(np.minimum(effective, carrying) - 1.0, 1.0, len(groups) - 1.0)
    return Estimates(
        probabilities,
        (len(groups) - 1) * others.var(axis=0),
        dofs,
        effective,
        weights[:, 0],
        ~np.isnan(corrections[0]),
    )
