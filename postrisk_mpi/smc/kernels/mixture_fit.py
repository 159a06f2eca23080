"""Fit a mixture to the particles, in such a way that no particle shapes its own proposal.

A proposal fitted to the very particles that it moves finds each of them too likely, and that biases the
probability. So the particles are cut into folds, relatives together, and each fold gets a mixture fitted
to the other folds alone; even sharing the clustering between folds halves a probability of 3e-7. The same
held-out folds say how many components the particles can support.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels import curvature


class MixtureFit(NamedTuple):
    """For each fold, along the first axis: a `Curve`, and a mixture for the points that it straightens."""

    middle: Floats
    axes: Floats
    coefficients: Floats
    log_weights: Floats  # (fold, component)
    means: Floats
    factors: Floats  # lower Cholesky factors of the covariances


class _Components(NamedTuple):
    log_weights: Floats
    means: Floats
    covariances: Floats

    def joined(self, other: "_Components", share: float) -> "_Components":
        """Return these and the `other` components, which get this share of the weight."""
        return _Components(
            np.concatenate([self.log_weights + math.log1p(-share), other.log_weights + math.log(share)]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.covariances, other.covariances]),
        )


def _log_sums(logs: Floats) -> Floats:
    highest = logs.max(axis=0)
    return highest + np.log(np.exp(np.maximum(logs - highest, -50.0)).sum(axis=0))


class _Features:
    """Whitened points with their products, which turn each half of an EM round into one matrix product."""

    def __init__(self, points: Floats, counts: Floats) -> None:
        self.rank = points.shape[1]
        self.centre = np.average(points, axis=0, weights=counts)
        offsets = points - self.centre
        covariance = (offsets.T * counts) @ offsets / counts.sum()
        # With hardly more points than dimensions, the covariance is too thin in some direction.
        thinnest = np.trace(covariance) / self.rank * max(1e-10, (self.rank / len(points)) ** 4) + 1e-20
        self.factor = np.linalg.cholesky(covariance + thinnest * np.eye(self.rank))
        self._upper = np.triu_indices(self.rank)

    def of(self, points: Floats) -> Floats:
        """Return a row for each point: 1, its whitened coordinates, and the products of their pairs."""
        white = (points - self.centre) @ np.linalg.inv(self.factor).T
        return np.column_stack(
            [np.ones(len(points)), white, white[:, self._upper[0]] * white[:, self._upper[1]]]
        )

    def estimate(self, moments: Floats) -> _Components:
        """Return components from their summed features. Small ones borrow their shape from the rest."""
        rank = self.rank
        row, column = self._upper
        sizes = moments[:, 0] + 1e-9
        means = moments[:, 1 : rank + 1] / sizes[:, None]
        scatter = np.empty((len(sizes), rank, rank))
        scatter[:, row, column] = scatter[:, column, row] = moments[:, rank + 1 :]
        scatter -= sizes[:, None, None] * means[:, :, None] * means[:, None, :]
        pooled = (scatter.sum(axis=0) + 0.1 * np.eye(rank)) / (sizes.sum() + 0.1)
        borrowed = h.POOLED_POINTS * (rank + 2.0)
        covariances = (scatter + borrowed * pooled) / (sizes[:, None, None] + borrowed)
        return _Components(np.log(sizes / sizes.sum()), means, covariances)

    def log_densities(self, components: _Components, features: Floats) -> Floats:
        """Return (component, point), with the components' weights, but for a constant."""
        log_weights, means, covariances = components
        precisions = np.linalg.inv(covariances)
        row, column = self._upper
        linear = np.einsum("kij,kj->ki", precisions, means)
        constant = log_weights - 0.5 * (np.linalg.slogdet(covariances)[1] + (linear * means).sum(axis=1))
        quadratic = -precisions[:, row, column] * np.where(row == column, 0.5, 1.0)
        return np.column_stack([constant, linear, quadratic]) @ features.T


def training_rows(held_out: Bools) -> Bools:
    """Return the other folds; all points if a collapsed population leaves nothing else."""
    return ~held_out if np.count_nonzero(~held_out) > 1 else np.ones_like(held_out)


class _Fit:
    """One fold's mixture, which grows by splitting its components."""

    def __init__(self, points: Floats, counts: Floats, held_out: Bools, kind: tuple[int, bool]) -> None:
        self._training = training = training_rows(held_out)
        self._curve = curvature.fit(points[training], counts[training], *kind)
        points = self._curve.straighten(points)
        self._space = space = _Features(points[training], counts[training])
        self._features = space.of(points[training])
        self._counts = counts[training]
        self._held_out = space.of(points[held_out])
        self._held_out_counts = counts[held_out]
        self._members = self._counts[None, :]  # each point's count, shared out among the components
        self.components = space.estimate(self._members @ self._features)

    def double(self) -> None:
        """Halve each component across its longest axis in the prior's measure, then refine by EM."""
        space = self._space
        _, means, covariances = self.components
        axes = np.linalg.eigh(space.factor @ covariances @ space.factor.T)[1][:, :, -1] @ space.factor
        beyond = axes @ self._features[:, 1 : space.rank + 1].T > (axes * means).sum(axis=1, keepdims=True)
        members = np.concatenate([self._members * beyond, self._members * ~beyond])
        for _ in range(h.EM_ROUNDS):
            members = self._shared_out(space.estimate(members @ self._features), self._counts)
        self._members = members
        self.components = space.estimate(members @ self._features)

    def _shared_out(self, components: _Components, counts: Floats) -> Floats:
        """Return each point's count, shared among the components by their densities: (component, point)."""
        logs = self._space.log_densities(components, self._features)
        members = np.exp(np.maximum(logs - logs.max(axis=0), -50.0))
        members *= counts / members.sum(axis=0)
        return members

    def completed(self, components: _Components) -> _Components:
        """Return the components with the wide one added."""
        rank = self._space.rank
        wide = _Components(np.zeros(1), np.zeros((1, rank)), h.WIDE_WIDTH**2 * np.eye(rank)[None])
        return components.joined(wide, h.WIDE_SHARE)

    def quality(self) -> float:
        """Return the summed log density of the held-out points."""
        logs = _log_sums(self._space.log_densities(self.completed(self.components), self._held_out))
        return float(self._held_out_counts @ (logs - np.log(np.diag(self._space.factor)).sum()))

    def _fringes(self, components: _Components, log_target: Floats) -> _Components:
        """Return the components fitted again, with weight where they are thinner than the target.

        The best fit to the particles neglects the target's thin fringes. Chains then seldom jump there, and
        the bridge, which relies on both, finds too little mass.
        """
        log_mixture = _log_sums(self._space.log_densities(components, self._features))
        shortfall = log_target[self._training] - log_mixture
        log_weights = np.minimum(shortfall - np.median(shortfall), math.log(h.FRINGE_WEIGHT))
        counts = self._counts * np.exp(log_weights)
        counts *= self._counts.sum() / counts.sum()
        for _ in range(h.REWEIGHTING_ROUNDS):
            components = self._space.estimate(self._shared_out(components, counts) @ self._features)
        return components

    def _tails(self, components: _Components, scores: Floats) -> _Components:
        """Return a copy of each component, stretched in the direction in which its particles' score rises.

        Above a level the score falls off exponentially, and the next levels lie in that tail. A bell-shaped
        proposal seldom reaches it, so the population narrows and the probability comes out far too low.
        """
        space = self._space
        log_weights, means, covariances = components
        members = self._shared_out(components, self._counts)
        members /= members.sum(axis=1, keepdims=True)
        scores = scores[self._training]
        rises = scores - (members @ scores)[:, None]
        spreads = np.sqrt((members * rises**2).sum(axis=1, keepdims=True))
        directions = (members * rises) @ self._features[:, 1 : space.rank + 1] / np.maximum(spreads, 1e-300)
        return _Components(
            log_weights,
            means + h.TAIL_SHIFT * directions,
            covariances + h.TAIL_WIDTH**2 * directions[:, :, None] * directions[:, None, :],
        )

    def finished(
        self, components: _Components, scores: Floats | None, log_target: Floats | None
    ) -> tuple[Floats, ...]:
        """Return this fold's part of `MixtureFit`."""
        whole = components
        if log_target is not None:
            whole = whole.joined(self._fringes(components, log_target), h.FRINGE_SHARE)
        if scores is not None:
            whole = whole.joined(self._tails(components, scores), h.TAIL_SHARE)
        log_weights, means, covariances = self.completed(whole)
        factor = self._space.factor
        return (
            *self._curve,
            log_weights,
            means @ factor.T + self._space.centre,
            factor @ np.linalg.cholesky(covariances),
        )


def fit(
    views: Sequence[Floats], weights: Floats, fold_of: Ints, scores: Floats | None, log_target: Floats | None
) -> MixtureFit:
    """Fit to weighted points, each in one fold. `views` has their coordinates as each fold sees them.

    `log_target` is the log of the target's density at the points, but for a constant, if that is known.
    """
    counts = weights * weights.sum() / np.square(weights).sum()
    rank = views[0].shape[1]
    distinct = len(np.unique(views[0][:, 0]))
    candidates = (
        [_Fit(points, counts, fold_of == fold, kind) for fold, points in enumerate(views)]
        for kind in curvature.choices(rank, distinct)
    )
    fits = max(candidates, key=lambda fits: sum(fold_fit.quality() for fold_fit in fits))
    best = sum(fold_fit.quality() for fold_fit in fits)
    chosen = [fold_fit.components for fold_fit in fits]
    for components in h.COMPONENTS:
        if counts.sum() < h.POINTS_PER_PARAMETER * components * (rank + 2):
            break
        for fold_fit in fits:
            fold_fit.double()
        quality = sum(fold_fit.quality() for fold_fit in fits)
        if quality > best + h.LEAST_GAIN * counts.sum():
            best = quality
            chosen = [fold_fit.components for fold_fit in fits]
        elif components > 2:
            break
    parts = [
        fold_fit.finished(components, scores, log_target)
        for fold_fit, components in zip(fits, chosen, strict=True)
    ]
    return MixtureFit(*(np.array(part) for part in zip(*parts, strict=True)))
