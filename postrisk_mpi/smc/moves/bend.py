"""Straighten a curved cloud of particles, so that a mixture can follow it with few components.

Precise data pin the posterior to a thin curved sheet. Take the cloud's principal axes, widest first. A
particle's place along each is regressed on a polynomial in its places along the wider ones, and that part is
taken off. The map is triangular, so it keeps volumes, and is undone by adding the parts back in order.
"""

import itertools
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.compiled import kernel

MOST_AXES, _CUBIC_AXES, _POINTS_A_TERM = 10, 3, 12
_FARTHEST = 4.0  # deviations, beyond which a place counts no more: a polynomial of polynomials would explode
# The three places that each term multiplies, the narrowest first; -1 stands for a factor of one.
_TERMS = np.array(
    [
        (axis, *others)
        for axis in range(MOST_AXES)
        for others in itertools.combinations_with_replacement(range(-1, axis + 1), 2)
        if axis < _CUBIC_AXES or others[0] < 0
    ]
)


class Bend(NamedTuple):
    """Unused axes are rows of zeros."""

    middle: Floats  # (rank,)
    axes: Floats  # (MOST_AXES, rank)
    curvature: Floats  # (terms, rank)

    def straighten(self, points: Floats) -> Floats:
        if not self.axes.any():
            return points
        return points - _terms((points - self.middle) @ self.axes.T, _TERMS) @ self.curvature


def _terms(places: Floats, terms: Ints) -> Floats:
    factors = np.vstack([np.clip(places.T, -_FARTHEST, _FARTHEST), np.ones(len(places))])
    return (factors[terms[:, 0]] * factors[terms[:, 1]] * factors[terms[:, 2]]).T


def _used(count: int, cubic: bool) -> Bools:
    return (_TERMS[:, 0] < count) & (cubic | (_TERMS[:, 1] < 0))


def choices(rank: int, points: int) -> list[tuple[int, bool]]:
    """The bends that so many distinct points can support: how many axes bend the rest, and whether by cubes.

    Held-out folds alone would allow too much, since the folds have shaped each other at earlier levels.
    """
    every = ((0, False), (2, False), (4, False), (4, True), (MOST_AXES, False), (MOST_AXES, True))
    kinds = {(min(count, rank - 1), cubic and rank > 1) for count, cubic in every}
    return sorted(kind for kind in kinds if _POINTS_A_TERM * _used(*kind).sum() <= points)


def fit(points: Floats, counts: Floats, count: int, cubic: bool) -> Bend:
    """The bend by the `count` widest axes; none for 0."""
    rank, middle = points.shape[1], np.average(points, axis=0, weights=counts)
    bend = Bend(middle, np.zeros((MOST_AXES, rank)), np.zeros((len(_TERMS), rank)))
    if not count:
        return bend
    offsets = points - middle
    variances, vectors = (
        part[..., ::-1] for part in np.linalg.eigh((offsets.T * counts) @ offsets / counts.sum())
    )
    bend.axes[:count] = (vectors / np.sqrt(np.maximum(variances, 1e-10 * variances[0] + 1e-20))).T[:count]
    used = _used(count, cubic)
    terms = _terms(offsets @ bend.axes.T, _TERMS[used])
    terms -= np.average(terms, axis=0, weights=counts)
    weighted = terms.T * counts
    # Each axis is regressed on a leading part of the terms, so one Cholesky factor serves them all.
    inverse = np.linalg.inv(np.linalg.cholesky(weighted @ terms + np.eye(len(weighted))))
    wider = _TERMS[used, :1] < np.arange(rank)
    bend.curvature[used] = np.tril(inverse).T @ (inverse @ (weighted @ offsets @ vectors) * wider) @ vectors.T
    return bend


def apply(points: Floats, folds: Ints, bends: Bend, sign: float) -> Floats:
    """Straighten (`sign` -1) or bend (+1) each point with its fold's part of `bends`, a row at a time."""
    return _apply(points, folds, *bends, sign, _TERMS) if bends.axes.any() else points


@kernel()
def _apply(
    points: Floats, folds: Ints, middle: Floats, axes: Floats, curvature: Floats, sign: float, terms: Ints
) -> Floats:
    out, places = points.copy(), np.ones(MOST_AXES + 1)
    bent = out if sign > 0.0 else points
    for row in range(len(points)):
        fold, known = folds[row], -1
        for term in range(len(terms)):
            axis = terms[term, 0]
            if axis > known:
                place, known = 0.0, axis
                for k in range(points.shape[1]):
                    place += axes[fold, axis, k] * (bent[row, k] - middle[fold, k])
                places[axis] = min(max(place, -_FARTHEST), _FARTHEST)
            product = sign * places[axis] * places[terms[term, 1]] * places[terms[term, 2]]
            if product != 0.0:
                for k in range(points.shape[1]):
                    out[row, k] += product * curvature[fold, term, k]
    return out
