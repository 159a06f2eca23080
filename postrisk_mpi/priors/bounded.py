"""Named parameters that are jointly normal, each in its value or in the log10 of that, and have bounds.

A state is white. A `Correlation` mixes its components into standard normals n. Each of those gives the
transformed value mean + std n, which then meets its bounds in one of three ways:

    clip        a value beyond a bound is set to it, so the bound has the weight of the whole tail
    truncate    n becomes the same quantile of the normal that is cut off at the bounds; the correlations
                are then those of a Gaussian copula
    ignore      the value stays

A parameter that is not normal has a table of `Shapes`, whose value at n takes the place of n.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import WhitePrior
from postrisk_mpi.priors.shapes import NO_SHAPES, Shapes

Bounds = Literal["clip", "truncate", "ignore"]
LN10 = math.log(10.0)

_ROUNDING = 1e-5  # of the largest eigenvalue: the few digits of a text file can put others so far below zero
_NODES = np.linspace(-9.0, 9.0, 361)  # for the moments


def transformed(values: Floats, log: Bools) -> Floats:
    return np.log10(values, out=np.array(values, np.float64), where=log)


class Correlation(Protocol):
    def mix(self, states: Floats) -> Floats:
        """Rows of correlated standard normals, as a linear function of white ones."""

    def pull_back(self, rows: Floats) -> Floats:
        """The transpose of `mix`."""


@dataclass(frozen=True, eq=False)
class Block:
    members: Ints
    factor: Floats  # times its transpose, their correlation matrix

    @cached_property
    def forward(self) -> PackedMatrix:
        return PackedMatrix(self.factor.T)

    @cached_property
    def backward(self) -> PackedMatrix:
        return PackedMatrix(self.factor)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A given correlation matrix. A parameter that is in no block is independent."""

    blocks: Sequence[Block] = ()

    def mix(self, states: Floats) -> Floats:
        normals = states.copy()
        for block in self.blocks:
            normals[:, block.members] = block.forward.times(states[:, block.members])
        return normals

    def pull_back(self, rows: Floats) -> Floats:
        by_states = rows.copy()
        for block in self.blocks:
            by_states[:, block.members] = block.backward.times(rows[:, block.members])
        return by_states


def correlated_blocks(correlation: Any, names: Sequence[str]) -> Blocks:
    """From a sparse matrix. Raises ValueError, with a message for the user."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(correlation != 0.0, directed=False)[1]
    sizes = np.bincount(labels)
    if (entries := np.square(sizes[sizes > 1]).sum()) > limits.CORRELATED_ENTRIES:
        raise ValueError(
            f"its correlated blocks have {entries:,} entries; the limit is {limits.CORRELATED_ENTRIES:,}. "
            "Use fewer parameters in a block, such as pilot points."
        )
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    blocks = [
        Block(members, _factor(correlation[members][:, members].toarray(), names[members[0]]))
        for members in groups
        if len(members) > 1
    ]
    return Blocks(blocks)


def _factor(correlation: Floats, first: str) -> Floats:
    try:
        return np.asarray(np.linalg.cholesky(correlation), np.float64)
    except np.linalg.LinAlgError:  # as for a Gaussian variogram, or the covariance of an ensemble
        values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_ROUNDING * values[-1]:
        raise ValueError(
            f"the correlations of {first} and its block contradict each other: the matrix has a negative "
            "eigenvalue. Build it from a valid variogram."
        )
    return vectors * np.sqrt(np.maximum(values, 0.0))


class BoundedNormals(WhitePrior):
    """`medians`, `lower` and `upper` are values; `std` is of the transformed values."""

    grid, differentiable = None, True

    def __init__(
        self,
        names: Sequence[str],
        medians: Floats,
        std: Floats,
        log: Bools,
        lower: Floats,
        upper: Floats,
        bounds: Bounds,
        correlation: Correlation,
        shapes: Shapes = NO_SHAPES,
    ) -> None:
        self.names = tuple(names)
        self.size = len(names)
        self.log = log
        self.mean = transformed(medians, log)
        self.std = std
        self.lower = lower
        self.upper = upper
        self.bounds = bounds
        self._medians = medians
        self._correlation = correlation
        self._shapes = shapes
        self._lowest = shapes.inverse((transformed(lower, log) - self.mean) / std)
        self._highest = shapes.inverse((transformed(upper, log) - self.mean) / std)

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        from scipy.special import ndtr

        return ndtr(self._lowest), ndtr(-self._highest)

    @property
    def share_beyond_bounds(self) -> float:
        return float(np.mean(np.add(*self._tails)))

    def _bounded(self, normals: Floats) -> Floats:
        if self.bounds != "truncate":
            return normals if self.bounds == "ignore" else np.clip(normals, self._lowest, self._highest)
        from scipy.special import ndtr, ndtri

        below, above = self._tails  # each half is counted from its own end, which keeps the far tail exact
        shares = np.where(normals < 0.0, below, above) + ndtr(-np.abs(normals)) * (1.0 - below - above)
        return np.clip(np.where(normals < 0.0, 1.0, -1.0) * ndtri(shares), self._lowest, self._highest)

    def _values(self, bounded: Floats) -> Floats:
        shifts = self.std * self._shapes.values(bounded)
        with np.errstate(over="ignore"):
            values = np.where(
                self.log, self._medians * np.exp(LN10 * self.log * shifts), self._medians + shifts
            )
        return values if self.bounds == "ignore" else np.clip(values, self.lower, self.upper)

    def parameters(self, states: Floats) -> Floats:
        return self._values(self._bounded(self._correlation.mix(states)))

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        normals = self._correlation.mix(states)
        bounded = self._bounded(normals)
        slopes = self.std * np.where(self.log, LN10 * self._values(bounded), 1.0)
        slopes *= self._shapes.slopes(bounded)
        if self.bounds == "truncate":
            slopes *= np.exp(0.5 * (bounded**2 - normals**2)) * (1.0 - np.add(*self._tails))
        else:
            slopes *= bounded == normals
        rows = (jacobian * slopes[:, None]).reshape(-1, self.size)
        return self._correlation.pull_back(rows).reshape(jacobian.shape)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        weights, sums = np.exp(-0.5 * _NODES**2), np.zeros((2, self.size))
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            apart = self._values(self._bounded(np.full(self.size, node))) - self._medians
            sums += weight * np.array([apart, apart**2])
        return self._medians + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0.0))

    def moments(self) -> tuple[Floats, Floats]:
        return self._moments[0].copy(), self._moments[1].copy()
