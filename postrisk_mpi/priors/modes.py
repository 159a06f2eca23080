"""Fields with a white state: the mean plus a sum of modes, each weighted by a standard normal.

Karhunen-Loeve modes are the eigenvectors of the covariance matrix of the cell centres, times the roots of
their eigenvalues. An eigenvector's sign is arbitrary, and so is the basis of a repeated eigenvalue, which
square grids have. Both are fixed here, so that a stored state means the same field with any LAPACK.
"""

import itertools
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.base import Gaussian, WhitePrior
from postrisk_mpi.priors.products import Matrix

_SPARE = 6  # modes computed beyond those wanted, in case the last one's eigenvalue repeats
_REPEATED = 1e-9  # a gap between eigenvalues, relative to the largest, that counts as none


class ModalField(WhitePrior):
    """A prior whose state holds the weights of `modes`, (modes, cells)."""

    names: tuple[str, ...] = ()

    def __init__(self, grid: Grid, mean: Floats, modes: Floats) -> None:
        self.grid = grid
        self.size = len(modes)
        self._mean = mean
        self._modes = Matrix(modes)

    def parameters(self, states: Floats) -> Floats:
        out = np.empty((len(states), len(self._mean)))
        out[:] = self._mean
        return self._modes.add_product(states, out)

    @cached_property
    def _transposed(self) -> Matrix:
        return Matrix(self._modes.values.T)

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        rows = self._transposed.product(jacobian.reshape(-1, len(self._mean)))
        return rows.reshape(*jacobian.shape[:-1], self.size)

    def moments(self) -> tuple[Floats, Floats]:
        modes = self._modes.values
        return self._mean.copy(), np.sqrt(np.einsum("ij,ij->j", modes, modes))


def matrix_modes(matrix: Floats, count: int) -> Floats:
    """Return the leading modes of a covariance matrix, one a row."""
    if len(matrix) < 10 * (count + _SPARE):
        return _leading(count, *np.linalg.eigh(matrix))
    from scipy.linalg import eigh

    return _leading(count, *eigh(matrix, subset_by_index=(len(matrix) - count - _SPARE, len(matrix) - 1)))


def lanczos_modes(field: Gaussian, active: Floats, count: int) -> Floats:
    """Return the leading modes over the cells where `active` is 1, from products with the covariance."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    def product(vector: Floats) -> Floats:
        return active * field.covariance_times(active[None] * vector.ravel())[0]

    operator = LinearOperator((field.size, field.size), product, dtype=np.float64)
    start = Streams.of([0], "lanczos").normal(field.size)[0]
    return _leading(count, *eigsh(operator, count + _SPARE, which="LA", v0=start)) * active


def _leading(count: int, values: Floats, vectors: Floats) -> Floats:
    """Scale the eigenvectors, then turn each eigenspace until its products with fixed probes are triangular.

    For a single eigenvector, this makes its product with the first probe positive.
    """
    order = np.argsort(-values)
    values = np.maximum(values[order], 0.0)
    modes = vectors.T[order] * np.sqrt(values)[:, None]
    edges = [0, *(1 + np.flatnonzero(-np.diff(values) > _REPEATED * values[0])), len(values)]
    probes = Streams.of(np.arange(np.diff(edges).max()), "probes").normal(modes.shape[1])
    for first, last in itertools.pairwise(edges):
        turn, products = np.linalg.qr(modes[first:last] @ probes[: last - first].T)
        modes[first:last] = (turn * np.copysign(1.0, products.diagonal())).T @ modes[first:last]
    return modes[:count]
