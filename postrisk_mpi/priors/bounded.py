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
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import WhitePrior
from postrisk_mpi.priors.ensemble import columns_by_group
from postrisk_mpi.priors.shapes import NO_SHAPES, Shapes

if TYPE_CHECKING:
    from scipy.sparse import sparray

Bounds = Literal["clip", "truncate", "ignore"]
_LN10 = math.log(10.0)

_ROUNDING = 1e-5  # of the largest eigenvalue: the few digits of a text file can put others so far below zero
_NODES = np.linspace(-9.0, 9.0, 361)  # for the moments


def transformed(values: Floats, log: Bools) -> Floats:
    """Return the values, with the log10 of those where `log` holds."""
    return np.log10(values, out=np.array(values, np.float64), where=log)


class Correlation(Protocol):
    def mix(self, states: Floats) -> Floats:
        """Return rows of correlated standard normals, as a linear function of white ones."""

    def pull_back(self, rows: Floats) -> Floats:
        """The transpose of `mix`."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """A given correlation matrix. A parameter that is in no block is independent."""

    members: Sequence[Ints] = ()
    factors: Sequence[Floats] = ()  # each times its transpose is a block's correlation matrix

    @cached_property
    def _forward(self) -> list[PackedMatrix]:
        return [PackedMatrix(factor.T) for factor in self.factors]

    @cached_property
    def _backward(self) -> list[PackedMatrix]:
        return [PackedMatrix(factor) for factor in self.factors]

    def _times(self, rows: Floats, matrices: list[PackedMatrix]) -> Floats:
        products = rows.copy()
        for members, matrix in zip(self.members, matrices, strict=True):
            products[:, members] = matrix.times(rows[:, members])
        return products

    def mix(self, states: Floats) -> Floats:
        return self._times(states, self._forward)

    def pull_back(self, rows: Floats) -> Floats:
        return self._times(rows, self._backward)


def correlated_blocks(correlation: "sparray", names: Sequence[str]) -> Blocks:
    """Return the connected parts of a matrix, factorised. Raises ValueError, with a message for the user."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(correlation != 0.0, directed=False)[1]
    sizes = np.bincount(labels)
    if (entries := np.square(sizes[sizes > 1]).sum()) > limits.CORRELATED_ENTRIES:
        raise ValueError(
            f"its correlated blocks have {entries:,} entries; the limit is {limits.CORRELATED_ENTRIES:,}. "
            "Use fewer parameters in a block, such as pilot points."
        )
    blocks = [members for members in columns_by_group(labels) if len(members) > 1]
    return Blocks(blocks, [_factor(correlation[at][:, at].toarray(), names[at[0]]) for at in blocks])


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


@dataclass(eq=False)
class BoundedNormals(WhitePrior):
    names: tuple[str, ...]
    medians: Floats  # values, like `lower` and `upper`
    std: Floats  # of the transformed values, like `mean`
    log: Bools
    lower: Floats
    upper: Floats
    bounds: Bounds
    correlation: Correlation
    shapes: Shapes = NO_SHAPES

    def __post_init__(self) -> None:
        self.size = len(self.names)
        self.mean = transformed(self.medians, self.log)
        self._lowest = self.shapes.inverse((transformed(self.lower, self.log) - self.mean) / self.std)
        self._highest = self.shapes.inverse((transformed(self.upper, self.log) - self.mean) / self.std)

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        """The probabilities below the lower bound, and above the upper one."""
        from scipy.special import ndtr

        return ndtr(self._lowest), ndtr(-self._highest)

    @property
    def share_beyond_bounds(self) -> float:
        return float(np.mean(np.add(*self._tails)))

    def _bounded(self, normals: Floats) -> Floats:
        """Return the normals after they have met the bounds."""
        if self.bounds != "truncate":
            return normals if self.bounds == "ignore" else np.clip(normals, self._lowest, self._highest)
        from scipy.special import ndtr, ndtri

        below, above = self._tails  # each half is counted from its own end, which keeps the far tail exact
        shares = np.where(normals < 0.0, below, above) + ndtr(-np.abs(normals)) * (1.0 - below - above)
        return np.clip(np.where(normals < 0.0, 1.0, -1.0) * ndtri(shares), self._lowest, self._highest)

    def _values(self, bounded: Floats) -> Floats:
        shifts = self.std * self.shapes.values(bounded)
        with np.errstate(over="ignore"):
            values = np.where(
                self.log, self.medians * np.exp(_LN10 * self.log * shifts), self.medians + shifts
            )
        return values if self.bounds == "ignore" else np.clip(values, self.lower, self.upper)

    def parameters(self, states: Floats) -> Floats:
        return self._values(self._bounded(self.correlation.mix(states)))

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        normals = self.correlation.mix(states)
        bounded = self._bounded(normals)
        slopes = self.std * np.where(self.log, _LN10 * self._values(bounded), 1.0)
        slopes *= self.shapes.slopes(bounded)
        if self.bounds == "truncate":
            slopes *= np.exp(0.5 * (bounded**2 - normals**2)) * (1.0 - np.add(*self._tails))
        else:
            slopes *= bounded == normals  # none beyond a bound
        rows = (jacobian * slopes[:, None]).reshape(-1, self.size)
        return self.correlation.pull_back(rows).reshape(jacobian.shape)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        weights = np.exp(-0.5 * _NODES**2)
        sums = np.zeros((2, self.size))
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            apart = self._values(self._bounded(np.full(self.size, node))) - self.medians
            sums += weight * np.array([apart, apart**2])
        return self.medians + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0.0))

    def moments(self) -> tuple[Floats, Floats]:
        return self._moments[0].copy(), self._moments[1].copy()
