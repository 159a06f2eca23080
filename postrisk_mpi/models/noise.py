"""Observation errors: Gaussian or Student-t, independent or correlated.

With S = diag(std), correlation matrix L L' and n observations, the whitened residual is
r = inv(L) inv(S) (prediction - value), and the log-likelihood is -log det(S L) plus

    Gaussian                   -|r|^2 / 2 - n log(2 pi) / 2
    Student-t, independent     the sum over i of log t_dof(r_i), so that one outlier costs little
    Student-t, correlated      the log density of the n-variate t at r

For Student-t errors `std` is the scale. The sums run in compiled loops of a fixed order, so a row's result
does not depend on its batch.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.parallel.streams import Streams


class Noise:
    """The observed `values` and the law of their errors. `dof` of None means Gaussian."""

    def __init__(
        self,
        values: ArrayLike,
        stds: ArrayLike,
        correlation: ArrayLike | None = None,
        dof: float | None = None,
    ) -> None:
        self.values: Floats = np.array(values, dtype=np.float64, ndmin=1)
        self.size = len(self.values)
        if self.values.ndim != 1 or np.shape(stds) not in ((), self.values.shape):
            raise InputError("Give the observations as one list, with one std for all or one for each.")
        self.stds: Floats = np.full(self.size, stds, dtype=np.float64)
        if not ((self.stds > 0) & np.isfinite(self.stds)).all():
            raise InputError("Every observation's std must be finite and above zero.")
        if dof is not None and not 0 < dof < math.inf:
            raise InputError("The degrees of freedom of Student-t errors must be finite and above zero.")
        self.dof = dof
        self._factor = np.empty((0, 0)) if correlation is None else _factor(correlation, self.size)
        self._block = 1 if correlation is None else self.size  # observations that share one t variable
        self._constant = -math.fsum(map(math.log, [*self.stds, *np.diag(self._factor)]))
        if dof is None:
            self._constant -= self.size * math.log(2 * math.pi) / 2
        else:
            gammas = math.lgamma((dof + self._block) / 2) - math.lgamma(dof / 2)
            self._constant += self.size // self._block * gammas - self.size * math.log(dof * math.pi) / 2

    def residuals(self, predictions: Floats) -> Floats:
        """Return predictions less observations, whitened; the last axis counts the observations."""
        residuals = np.ascontiguousarray((predictions - self.values) / self.stds)
        if self._factor.size:
            _solve(self._factor, residuals.reshape(-1, self.size, 1))
        return residuals

    def whiten(self, jacobian: Floats) -> Floats:
        """Turn derivatives of predictions, (..., observations, parameters), into those of `residuals`."""
        scaled = np.ascontiguousarray(jacobian / self.stds[:, None])
        if self._factor.size:
            _solve(self._factor, scaled.reshape(-1, *scaled.shape[-2:]))
        return scaled

    def log_likelihood(self, predictions: Floats) -> Floats:
        """Return the normalised log density of the observations for each row; NaN for a failed run."""
        if predictions.ndim != 2 or predictions.shape[1] != self.size:
            raise ValueError(f"expected predictions of shape (sets, {self.size}), got {predictions.shape}")
        if self.dof is None and not self._factor.size:
            return _independent_gaussian(predictions, self.values, self.stds, self._constant)
        return _log_density(self.residuals(predictions), float(self.dof or 0), self._block, self._constant)

    def precision_times(self, vectors: Floats) -> Floats:
        """Return each row times the inverse of the errors' covariance, or Student-t's scale matrix."""
        return self._by_predictions(self.whiten(vectors[:, :, None])[:, :, 0])

    def slopes(self, predictions: Floats) -> Floats:
        """Return the gradient of `log_likelihood`."""
        residuals = self.residuals(predictions)
        if self.dof is not None:
            blocks = residuals.reshape(len(residuals), -1, self._block)
            blocks *= (self.dof + self._block) / (self.dof + np.square(blocks).sum(axis=2, keepdims=True))
        return self._by_predictions(-residuals)

    def _by_predictions(self, weights: Floats) -> Floats:
        """Turn weights on the residuals, which are overwritten, into weights on the predictions."""
        if self._factor.size:
            _solve_transposed(self._factor, weights)
        return weights / self.stds

    def draw(self, streams: Streams) -> Floats:
        """Return one row of errors from each stream, to be added to predictions."""
        errors = streams.child("error").normal(self.size)
        if self.dof is not None:
            from scipy.special import gammaincinv

            uniform = streams.child("spread").uniform(self.size // self._block)
            errors /= np.sqrt(2 * gammaincinv(self.dof / 2, uniform) / self.dof)
        if self._factor.size:
            errors = np.array([(self._factor * row).sum(axis=1) for row in errors]).reshape(-1, self.size)
        return errors * self.stds


def _factor(correlation: ArrayLike, size: int) -> Floats:
    """Return L, or raise InputError if the matrix is no correlation matrix."""
    matrix = np.array(correlation, dtype=np.float64, order="C")
    if matrix.shape != (size, size):
        raise InputError(f"the correlation matrix has shape {matrix.shape}; {size} x {size} is needed.")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        raise InputError("the correlation matrix is not symmetric. Give both of its halves.")
    if not np.allclose(np.diag(matrix), 1.0, rtol=0, atol=1e-6):
        raise InputError(
            "the correlation matrix must have ones on its diagonal. Divide a covariance matrix by the "
            "standard deviations of its rows and columns."
        )
    if (row := _cholesky(matrix)) >= 0:
        raise InputError(
            f"the correlation matrix is not positive definite: the error of observation {row + 1} is fixed "
            "by those before it. Weaken the correlations, or merge observations that repeat each other."
        )
    return matrix


@kernel()
def _cholesky(matrix: Floats) -> int:
    """Factor in place and return -1, or the row at which it fails. LAPACK's bits vary with its threads."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = total / matrix[column, column]
            elif total > 1e-12:
                matrix[row, row] = math.sqrt(total)
            else:
                return row
        matrix[row, row + 1 :] = 0.0
    return -1


@kernel()
def _solve(factor: Floats, stack: Floats) -> None:
    """Forward substitution in place, along the middle axis."""
    for block in stack:
        for row in range(len(factor)):
            if block.shape[1] == 1:
                total = block[row, 0]
                for inner in range(row):
                    total -= factor[row, inner] * block[inner, 0]
                block[row, 0] = total
            else:
                for inner in range(row):
                    for column in range(block.shape[1]):
                        block[row, column] -= factor[row, inner] * block[inner, column]
            for column in range(block.shape[1]):
                block[row, column] /= factor[row, row]


@kernel()
def _solve_transposed(factor: Floats, rows: Floats) -> None:
    """Back substitution in place, along each row."""
    for values in rows:
        for row in range(len(factor) - 1, -1, -1):
            values[row] /= factor[row, row]
            for inner in range(row):
                values[inner] -= factor[row, inner] * values[row]


@kernel()
def _independent_gaussian(predictions: Floats, values: Floats, stds: Floats, constant: float) -> Floats:
    out = np.empty(len(predictions))
    for row in range(len(predictions)):
        total = 0.0
        for column in range(len(values)):
            total += ((predictions[row, column] - values[column]) / stds[column]) ** 2
        out[row] = constant - 0.5 * total
    return out


@kernel()
def _log_density(residuals: Floats, dof: float, block: int, constant: float) -> Floats:
    """Return the log-likelihoods. Each `block` of residuals shares one t variable; `dof` 0 is Gaussian."""
    out = np.full(len(residuals), constant)
    for row in range(len(residuals)):
        for first in range(0, residuals.shape[1], block):
            total = 0.0
            for column in range(first, first + block):
                total += residuals[row, column] ** 2
            out[row] -= 0.5 * ((dof + block) * math.log1p(total / dof) if dof else total)
    return out
