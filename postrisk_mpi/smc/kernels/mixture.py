"""The density of a fitted mixture q of Student-t distributions, and proposals that are reversible for it.

The Metropolis ratio of such a proposal holds q(old) / q(new).
"""

import math
from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics import compiled
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels import curvature
from postrisk_mpi.smc.kernels.base import Proposal, squares
from postrisk_mpi.smc.kernels.mixture_fit import MixtureFit
from postrisk_mpi.smc.kernels.pcn import crank_nicolson
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Prior

DOF = h.STUDENT_DOF


class Mixture:
    """Each fold of the chains has its own mixture and subspace. A small white state needs no `subspaces`."""

    def __init__(self, prior: Prior, subspaces: Sequence[Subspace], fit: MixtureFit, chains: int) -> None:
        self._prior = prior
        self._subspaces = subspaces
        self._chains = chains
        self._curve = curvature.Curve(*map(np.ascontiguousarray, (fit.middle, fit.axes, fit.coefficients)))
        self._rank = rank = fit.means.shape[2]
        self._weights = np.exp(fit.log_weights)
        self._factors = np.ascontiguousarray(fit.factors)
        logs = fit.log_weights - np.log(np.diagonal(fit.factors, axis1=2, axis2=3)).sum(axis=2)
        # Of q over the standard normal density, with what `_log_density` leaves out.
        self._constants = logs.max(axis=1) + math.lgamma((DOF + rank) / 2) - math.lgamma(DOF / 2)
        self._constants += 0.5 * DOF * math.log(DOF) + 0.5 * rank * math.log(2.0)
        # Components lie along the last axis, so that the loops over them are vectorised.
        self._shapes = (
            np.exp(logs - logs.max(axis=1, keepdims=True)),
            np.ascontiguousarray(fit.means.transpose(0, 2, 1)),
            np.ascontiguousarray(np.linalg.inv(fit.factors).transpose(0, 2, 3, 1)),
        )

    def _coordinates(self, states: Floats, folds: Ints) -> Floats:
        if not self._subspaces:
            return np.ascontiguousarray(states)
        coordinates = np.empty((len(states), self._rank))
        for fold in np.unique(folds):
            coordinates[folds == fold] = self._subspaces[fold].coordinates(states[folds == fold])
        return coordinates

    def propose(self, states: Floats, step: float, streams: Streams, jump: bool) -> Proposal:
        """Return a jump or a local step in the coordinates, with a pCN step in any rest of the state."""
        folds = streams.slots * h.FOLDS // self._chains
        old = self._coordinates(states, folds)
        straight, log_ratio = _propose(
            curvature.apply(old, folds, self._curve, -1.0),
            folds,
            self._weights,
            self._factors,
            *self._shapes,
            0.0 if jump else step,
            streams.child("within").normal(self._rank + 1),
            streams.child("which").uniform(1 + (DOF + self._rank) // 2),
        )
        new = curvature.apply(straight, folds, self._curve, 1.0)
        log_ratio += 0.5 * (squares(old) - squares(new))
        if not self._subspaces:
            return Proposal(new, log_ratio)
        proposed = crank_nicolson(self._prior, states, step, streams)
        for fold in np.unique(folds):
            rows = folds == fold
            proposed[rows] = self._subspaces[fold].place(proposed[rows], new[rows])
        return Proposal(proposed, log_ratio)

    def draw(self, streams: Streams) -> Floats:
        """Return independent draws: from q in the subspace, and from the prior outside it."""
        return self.propose(np.zeros((len(streams), self._prior.size)), 1.0, streams, jump=True).states

    def log_prior_ratio(self, states: Floats, slots: Ints) -> Floats:
        """Return the log of the prior's density over that of `draw`."""
        folds = slots * h.FOLDS // self._chains
        coordinates = self._coordinates(states, folds)
        straight = curvature.apply(coordinates, folds, self._curve, -1.0)
        densities = _log_densities(straight, folds, *self._shapes)
        return -0.5 * squares(coordinates) - densities - self._constants[folds]


@compiled.kernel()
def _log_density(point: Floats, heights: Floats, centres: Floats, inverses: Floats, work: Floats) -> float:
    """log q, but for a constant. Leaves each component's squared distance and density in work[0], work[1]."""
    rank, components = centres.shape
    distances = work[0]
    densities = work[1]
    distances[:] = 0.0
    for i in range(rank):
        densities[:] = 0.0
        for j in range(i + 1):
            for k in range(components):
                densities[k] += inverses[i, j, k] * (point[j] - centres[j, k])
        for k in range(components):
            distances[k] += densities[k] * densities[k]
    nearest = DOF + distances.min()
    for k in range(components):
        densities[k] = heights[k] * math.sqrt(nearest / (DOF + distances[k])) ** (DOF + rank)
    return math.log(densities.sum()) - 0.5 * (DOF + rank) * math.log(nearest)


@compiled.kernel()
def _log_densities(points: Floats, folds: Ints, heights: Floats, centres: Floats, inverses: Floats) -> Floats:
    out = np.empty(len(points))
    work = np.empty((2, heights.shape[1]))
    for row in range(len(points)):
        fold = folds[row]
        out[row] = _log_density(points[row], heights[fold], centres[fold], inverses[fold], work)
    return out


@compiled.kernel()
def _propose(
    old: Floats,
    folds: Ints,
    weights: Floats,
    factors: Floats,
    heights: Floats,
    centres: Floats,
    inverses: Floats,
    step: float,
    normals: Floats,
    uniforms: Floats,
) -> tuple[Floats, Floats]:
    """Return new coordinates and log q(old) / q(new). A step of 0 asks for a jump."""
    count, rank = old.shape
    new = np.empty_like(old)
    log_ratio = np.empty(count)
    work = np.empty((2, weights.shape[1]))
    for row in range(count):
        fold = folds[row]
        log_old = _log_density(old[row], heights[fold], centres[fold], inverses[fold], work)
        shares = work[1] if step else weights[fold]
        k = 0
        left = uniforms[row, 0] * shares.sum()
        while k < len(shares) - 1 and left > shares[k]:
            left -= shares[k]
            k += 1
        # A Student-t is a normal with a random scale; a local step draws the scale given the particle.
        dof = DOF + rank if step else DOF
        product = 1.0
        for i in range(dof // 2):
            product *= uniforms[row, 1 + i]
        chi_square = -2.0 * math.log(product) + (dof % 2) * normals[row, rank] ** 2
        width = math.sqrt(DOF / chi_square)
        kept = 0.0
        if step:
            width = step * math.sqrt((DOF + work[0, k]) / chi_square)
            kept = math.sqrt(1.0 - step * step)
        for i in range(rank):
            noise = 0.0
            for j in range(i + 1):
                noise += factors[fold, k, i, j] * normals[row, j]
            new[row, i] = centres[fold, i, k] + kept * (old[row, i] - centres[fold, i, k]) + width * noise
        log_ratio[row] = log_old - _log_density(new[row], heights[fold], centres[fold], inverses[fold], work)
    return new, log_ratio
