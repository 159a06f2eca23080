"""Learn the slope of the hazard's score from the particles, at no cost in model runs.

A drawdown or a travel time is far from linear in a field, but much of that goes with a change of scale. So
the score is first *straightened*: replaced by the logarithm of its distance from a point beyond its range.
A far point leaves it as it is. Differences between neighbouring particles are then secants of the straight
score, and correct its slope after each level.

The scale has this one parameter on purpose. One that follows the particles' ranks depends so much on the few
that are about to start the chains that it biases the probability.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.surrogates.jacobian import ridge_fit


class Slope(NamedTuple):
    scale: Floats  # for `straightened`
    gradient: Floats  # of the straight score, by the state
    explained: float  # the share of the secants' variance that it predicts where they are held out


def straightened(scale: Floats, scores: Floats) -> Floats:
    """Return log(1 + (score - end) / distance) for `scale` = (end, distance), and a line beyond the end.

    It rises with the score. The end is the least score for a positive distance, and else the greatest.
    """
    end, distance = scale
    inward = (scores - end) / distance
    return np.sign(distance) * (np.log1p(np.maximum(inward, 0.0)) + np.minimum(inward, 0.0))


def _scales(scores: Floats) -> Iterator[Floats]:
    middle = np.median(scores)
    least = scores.min()
    greatest = scores.max()
    for end, other_end in ((least, greatest), (greatest, least)):
        for factor in np.geomspace(*h.SCALE_DISTANCES):
            yield np.array([end, factor * (middle - end or other_end - end)])


def _best_scale(scores: Floats, linear: Floats) -> Floats:
    """Return the scale on which the scores best follow `linear`, or a normal sample if that is constant."""
    from scipy.special import ndtri

    if not np.ptp(linear) > 0.0:
        linear = ndtri((np.argsort(np.argsort(scores, kind="stable")) + 0.5) / len(scores))
    return max(_scales(scores), key=lambda scale: np.corrcoef(straightened(scale, scores), linear)[0, 1])


def corrected_slope(gradient: Floats, states: Floats, scores: Floats) -> Slope | None:
    """Return the slope after a level whose particles, chain after chain, have these states and scores.

    None if too few of them differ.
    """
    finite = np.abs(scores) < h.LARGEST_CHANGE
    states = states[finite]
    scores = scores[finite]
    steps = np.diff(states, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    moved = lengths > 0.0
    if np.count_nonzero(moved) < h.FEWEST_POINTS or not np.diff(scores)[moved].any():
        return None
    scale = _best_scale(scores, states @ gradient)
    # A short step along the slope must not outweigh the long ones.
    lengths = np.maximum(lengths[moved], np.median(lengths[moved]))
    steps = steps[moved] / lengths[:, None]
    changes = np.diff(straightened(scale, scores))[moved] / lengths
    predicted = steps @ gradient
    if predicted.any():  # each level has a scale of its own
        gradient = gradient * max(float(predicted @ changes / (predicted @ predicted)), 0.0)
    misses = (changes - steps @ gradient)[:, None]
    best = gradient
    least = math.inf
    for _ in range(h.REWEIGHTING_ROUNDS):
        # A quantity often depends on a few components. Those that stand out are expected to matter more.
        power = np.square(best)
        change, error = ridge_fit(steps, misses, 1.0 + power / (power.mean() + 1e-300))
        if error >= least:
            break
        best = gradient + change[0]
        least = error
    return Slope(scale, best, 1.0 - least / (float(changes @ changes) + 1e-300))
