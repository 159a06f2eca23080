"""Factors F of the Gaussian correlation exp(-t r²) on any structured grid: F Fᵀ is within 3e-6 of it.

Along the grid's axes this correlation is a product of one factor an axis, whatever the spacing, so F is a
Kronecker product of small matrices: of low rank for a wide correlation, and sparse for a narrow one.

A rotated one is such a product in y and the sheared coordinate x + s y. Each row of the grid then has
positions of its own, and takes its values from a fine lattice by convolution with a narrower Gaussian.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.compiled import kernel

if TYPE_CHECKING:
    from scipy.sparse import sparray

_RESIDUAL = 2e-7  # the variance that a factor may leave out, and the smallest entry that it keeps
_STEP = 0.4  # of the lattice, in units of 1/√t; aliasing is 2 exp(-(π / 2 step)²)
_TAPS = 14  # nodes that a cell takes its value from


class White(NamedTuple):
    """The limit of a large t, in which F is the identity. Each factor takes noise of `rank` numbers."""

    rank: int

    def times(self, noise: Floats) -> Floats:
        return noise

    def transpose_times(self, field: Floats) -> Floats:
        return field


class Separable:
    """`scaled` holds the positions along each axis, in which r is the plain distance."""

    def __init__(self, scaled: Sequence[Floats], rate: float) -> None:
        self._factors = [_factor(axis, rate) for axis in scaled]
        self.rank = math.prod(factor.shape[1] for factor in self._factors)

    def times(self, noise: Floats) -> Floats:
        return _along_axes(self._factors, noise)

    def transpose_times(self, field: Floats) -> Floats:
        return _along_axes([factor.T for factor in self._factors], field)


class Sheared:
    """Here r² = Δz² + Δy² + (Δx + shear Δy)², for `scaled` = (z, y, x)."""

    def __init__(self, scaled: Sequence[Floats], shear: float, rate: float) -> None:
        z, y, x = scaled
        self._layers = _factor(z, rate)
        self._rows = _factor(y, rate)
        self._x, self._offsets = ((axis - axis.min()) * math.sqrt(rate) / _STEP for axis in (x, shear * y))
        self._nodes = int(self._x.max() + self._offsets.max()) + _TAPS
        self.rank: int = self._layers.shape[1] * self._rows.shape[1] * self._nodes

    def times(self, noise: Floats) -> Floats:
        layers = self._layers @ noise.reshape(self._layers.shape[1], -1)
        field = np.zeros((len(layers), len(self._offsets), len(self._x)))
        for cells, layer in zip(field, layers, strict=True):
            _convolve(self._x, self._offsets, self._rows @ layer.reshape(-1, self._nodes), cells, False)
        return field.ravel()

    def transpose_times(self, field: Floats) -> Floats:
        layers = np.empty((self._layers.shape[0], self._rows.shape[1] * self._nodes))
        for cells, layer in zip(field.reshape(len(layers), -1, len(self._x)), layers, strict=True):
            nodes = np.zeros((len(self._offsets), self._nodes))
            _convolve(self._x, self._offsets, nodes, cells.copy(), True)
            layer[:] = (self._rows.T @ nodes).ravel()
        return np.ravel(self._layers.T @ layers)


@kernel()
def _convolve(x: Floats, offsets: Floats, nodes: Floats, cells: Floats, transpose: bool) -> None:
    """Add to each cell its row's nodes, weighted by exp(-a d²) for the distance d; or the transpose."""
    a = 2.0 * _STEP**2
    norm = (2.0 * a / math.pi) ** 0.25
    shrink = math.exp(-2.0 * a)
    for row in range(len(offsets)):
        for column in range(len(x)):
            position = x[column] + offsets[row]
            first = int(position)
            distance = first - position - (_TAPS // 2 - 1)
            weight = norm * math.exp(-a * distance**2)
            ratio = math.exp(-a * (2.0 * distance + 1.0))  # of the next weight to this one
            value = cells[row, column]
            for node in range(np.uint64(first), np.uint64(first + _TAPS)):
                if transpose:
                    nodes[row, node] += weight * value
                else:
                    value += weight * nodes[row, node]
                weight *= ratio
                ratio *= shrink
            cells[row, column] = value


def _along_axes(factors: Sequence["sparray"], values: Floats) -> Floats:
    """Multiply by the factors' Kronecker product. Each takes the first axis and leaves it last."""
    for factor in factors:
        values = (factor @ values.reshape(factor.shape[1], -1)).T
    return values.ravel()


def _factor(positions: Floats, rate: float) -> "sparray":
    """Return a sparse factor of exp(-rate · lag²) along one axis, by Cholesky's method with pivoting."""
    from scipy.linalg.lapack import dpstrf
    from scipy.sparse import csr_array

    matrix = np.exp(-np.minimum(rate * np.subtract.outer(positions, positions) ** 2, 60.0))
    lower, pivots, rank, _ = dpstrf(matrix, tol=_RESIDUAL, lower=1)
    factor = np.tril(lower[:, :rank])[np.argsort(pivots)]
    return csr_array(np.where(np.abs(factor) > _RESIDUAL, factor, 0.0))
