"""Observations of which some are only known to lie beyond a limit, such as concentrations below detection.

The measurement is the prediction plus its error, as for any other row. What is known is that it fell below
the limit L, so with F the distribution function of the standardised error the row contributes

    log F((L - prediction) / std)

to the log-likelihood, and log F((prediction - L) / std) if it lay above (Tobin 1958). Such rows are
independent of all others, even where errors are correlated, since a joint probability has no closed form.
"""

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.streams import Streams


def misfits(predictions: Floats, values: Floats, stds: Floats, censoring: Ints | None) -> Floats:
    """Return predictions less observations in standard errors; 0 on the right side of a limit."""
    scaled = (predictions - values) / stds
    return scaled if censoring is None else np.where(censoring * scaled > 0, 0.0, scaled)


class CensoredNoise(Noise):
    """`censoring` is -1 for a row that lies below its value, 1 for one above, and 0 for a measured one."""

    def __init__(
        self, values: Floats, stds: Floats, censoring: Ints, correlation: ArrayLike | None, dof: float | None
    ) -> None:
        super().__init__(values, stds, dof=dof)
        self._sides = censoring
        self._limited = np.flatnonzero(censoring)
        self._exact = np.flatnonzero(censoring == 0)
        among = None
        if correlation is not None and len(self._exact):
            among = np.asarray(correlation)[np.ix_(self._exact, self._exact)]
        self._measured = Noise(values[self._exact], stds[self._exact], among, dof)

    def residuals(self, predictions: Floats) -> Floats:
        """Only moves use these, to aim their proposals. Whether one is accepted depends on the likelihood."""
        residuals = misfits(predictions, self.values, self.stds, self._sides)
        residuals[..., self._exact] = self._measured.residuals(predictions[..., self._exact])
        return residuals

    def whiten(self, jacobian: Floats) -> Floats:
        scaled = super().whiten(jacobian)
        scaled[..., self._exact, :] = self._measured.whiten(jacobian[..., self._exact, :])
        return scaled

    def _margins(self, predictions: Floats) -> Floats:
        """Return the standard errors by which each prediction with a limit lies on its right side."""
        rows = self._limited
        return self._sides[rows] * (predictions[:, rows] - self.values[rows]) / self.stds[rows]

    def log_likelihood(self, predictions: Floats) -> Floats:
        from scipy.special import log_ndtr, stdtr

        margins = self._margins(predictions)
        with np.errstate(divide="ignore"):
            terms = log_ndtr(margins) if self.dof is None else np.log(stdtr(self.dof, margins))
        measured = self._measured.log_likelihood(np.ascontiguousarray(predictions[:, self._exact]))
        return measured + np.cumsum(terms, axis=1)[:, -1]  # in a fixed order, whatever the batch

    def precision_times(self, vectors: Floats) -> Floats:
        """Rows with a limit count for nothing, as an error on their right side does no harm."""
        products = np.zeros_like(vectors)
        products[:, self._exact] = self._measured.precision_times(vectors[:, self._exact])
        return products

    def slopes(self, predictions: Floats) -> Floats:
        from scipy.special import betaln, erfcx, stdtr

        dof = self.dof
        margins = self._margins(predictions)
        if dof is None:
            ratios = np.sqrt(2.0 / np.pi) / erfcx(-margins / np.sqrt(2.0))
        else:
            densities = np.exp(-0.5 * (dof + 1.0) * np.log1p(margins**2 / dof) - betaln(0.5, 0.5 * dof))
            ratios = densities / np.sqrt(dof) / stdtr(dof, margins)
        slopes = np.empty_like(predictions)
        slopes[:, self._limited] = ratios * self._sides[self._limited] / self.stds[self._limited]
        if len(self._exact):
            slopes[:, self._exact] = self._measured.slopes(predictions[:, self._exact])
        return slopes

    def draw(self, streams: Streams) -> Floats:
        errors = super().draw(streams.child("censored"))
        if len(self._exact):
            errors[:, self._exact] = self._measured.draw(streams)
        return errors
