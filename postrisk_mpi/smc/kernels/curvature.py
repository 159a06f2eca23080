"""Straighten a curved cloud of particles, so that a mixture can follow it with few components.

Precise data pin the posterior to a thin curved sheet. Take the cloud's principal axes, widest first. A
particle's coordinate on each is regressed on a polynomial in those on the wider axes, and that part is
subtracted. The map is triangular, so it keeps volumes, and is undone by adding the parts back in order.
"""

import itertools
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics import compiled
from postrisk_mpi.smc import heuristics as h

# The three coordinates that each term multiplies, the narrowest first; -1 stands for a factor of one.
_TERMS = np.array(
    [
        (axis, *others)
        for axis in range(h.CURVED_AXES)
        for others in itertools.combinations_with_replacement(range(-1, axis + 1), 2)
        if axis < h.CUBIC_AXES or others[0] < 0
    ]
)


class Curve(NamedTuple):
    """Unused axes are rows of zeros."""

    middle: Floats  # (rank,)
    axes: Floats  # (h.CURVED_AXES, rank)
    coefficients: Floats  # (terms, rank)

    def straighten(self, points: Floats) -> Floats:
        if not self.axes.any():
            return points
        return points - _terms((points - self.middle) @ self.axes.T, _TERMS) @ self.coefficients


def _terms(coordinates: Floats, terms: Ints) -> Floats:
    factors = np.vstack([np.clip(coordinates.T, -h.FARTHEST, h.FARTHEST), np.ones(len(coordinates))])
    return (factors[terms[:, 0]] * factors[terms[:, 1]] * factors[terms[:, 2]]).T


def _used(count: int, cubic: bool) -> Bools:
    """Return which terms a curve on so many axes has."""
    return (_TERMS[:, 0] < count) & (cubic | (_TERMS[:, 1] < 0))


def choices(rank: int, points: int) -> list[tuple[int, bool]]:
    """Return the curves that so many distinct points support: the axes used, and whether cubes are."""
    every = ((0, False), (2, False), (4, False), (4, True), (h.CURVED_AXES, False), (h.CURVED_AXES, True))
    kinds = {(min(count, rank - 1), cubic and rank > 1) for count, cubic in every}
    return sorted(kind for kind in kinds if h.POINTS_PER_TERM * _used(*kind).sum() <= points)


def fit(points: Floats, counts: Floats, count: int, cubic: bool) -> Curve:
    """Return the curve that depends on the `count` widest axes; a straight one for 0."""
    rank = points.shape[1]
    middle = np.average(points, axis=0, weights=counts)
    curve = Curve(middle, np.zeros((h.CURVED_AXES, rank)), np.zeros((len(_TERMS), rank)))
    if not count:
        return curve
    offsets = points - middle
    variances, vectors = np.linalg.eigh((offsets.T * counts) @ offsets / counts.sum())
    variances = np.maximum(variances[::-1], h.LEAST_VARIANCE * variances[-1] + 1e-20)  # the widest first
    vectors = vectors[:, ::-1]
    curve.axes[:count] = (vectors / np.sqrt(variances)).T[:count]
    used = _used(count, cubic)
    terms = _terms(offsets @ curve.axes.T, _TERMS[used])
    terms -= np.average(terms, axis=0, weights=counts)
    weighted = terms.T * counts
    # Each axis is regressed on a leading part of the terms, so one Cholesky factor serves them all.
    inverse = np.linalg.inv(np.linalg.cholesky(weighted @ terms + np.eye(len(weighted))))
    wider = _TERMS[used, :1] < np.arange(rank)
    curve.coefficients[used] = (
        np.tril(inverse).T @ (inverse @ (weighted @ offsets @ vectors) * wider) @ vectors.T
    )
    return curve


def apply(points: Floats, folds: Ints, curves: Curve, sign: float) -> Floats:
    """Straighten (`sign` -1) or restore (+1) each point with its fold's part of `curves`, a row at a time."""
    return _apply(points, folds, *curves, sign, _TERMS) if curves.axes.any() else points


@compiled.kernel()
def _apply(
    points: Floats, folds: Ints, middle: Floats, axes: Floats, coefficients: Floats, sign: float, terms: Ints
) -> Floats:
    out = points.copy()
    coordinates = np.ones(h.CURVED_AXES + 1)
    curved = out if sign > 0.0 else points
    for row in range(len(points)):
        fold = folds[row]
        known = -1
        for term in range(len(terms)):
            axis = terms[term, 0]
            if axis > known:
                value = 0.0
                known = axis
                for k in range(points.shape[1]):
                    value += axes[fold, axis, k] * (curved[row, k] - middle[fold, k])
                coordinates[axis] = min(max(value, -h.FARTHEST), h.FARTHEST)
            product = sign * coordinates[axis] * coordinates[terms[term, 1]] * coordinates[terms[term, 2]]
            if product != 0.0:
                for k in range(points.shape[1]):
                    out[row, k] += product * coefficients[fold, term, k]
    return out
