"""Ridge regression with more features than runs, and a penalty for each class of features.

Each slope has a normal prior, whose variance is its class's. Those variances, and that of what no feature
explains, are the ones that make the outputs most likely (MacKay 1992). So the runs are spent on the classes
that matter, such as 25 recharge rates among 8,000 cells. All outputs of one fit share the variances.
"""

from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints

_MOST_RUNS = 3000  # a fit then takes about a minute
_MOST_NUMBERS = 20_000_000  # in the features of all runs: 160 MB
_ROUNDS = (600,) * 10 + (None,) * 3  # the runs that each update of the variances uses: a part, and then all
_LEAST_NOISE = 1e-9  # of the outputs' variance: keeps the matrix regular
_LEAST_SHARE = 1e-6  # of the noise: keeps a class alive


class Regression(NamedTuple):
    slopes: Floats  # (features, outputs)
    missed: Floats  # (runs, outputs): by how much each run is missed if it is left out


def most_runs(features: int) -> int:
    return min(_MOST_RUNS, _MOST_NUMBERS // features)


def regress(features: Floats, classes: Ints, outputs: Floats) -> Regression:
    """Return the fit of `outputs`, (runs, outputs), to `features`, (runs, features). Both are centred.

    With X the features and C = X V X' + noise I, the slopes are V X' C^-1 y. Each round multiplies a class's
    variance by the ratio of |X' C^-1 y|^2 to its expectation, the trace of X' C^-1 X, over that class.
    """
    total = float(np.square(outputs).mean())
    sizes = np.bincount(classes, np.square(features).mean(axis=0))
    if not total > 0.0 or not sizes.any():
        return Regression(np.zeros((features.shape[1], outputs.shape[1])), outputs)
    outputs = outputs / np.sqrt(total)
    sizes = np.where(sizes > 0.0, sizes, np.inf)
    variances = 0.5 / sizes / len(sizes)
    noise = 0.5
    for count in _ROUNDS:
        rows = slice(-(count or len(outputs)), None)
        whitener = _whitener(features[rows], variances[classes], noise)
        white = whitener @ features[rows]
        residuals = whitener @ outputs[rows]
        seen = np.bincount(classes, np.square(white.T @ residuals).mean(axis=1))
        expected = np.bincount(classes, np.einsum("ij,ij->j", white, white))
        variances = np.maximum(variances * seen / np.maximum(expected, 1e-300), _LEAST_SHARE * noise / sizes)
        noise *= np.square(whitener.T @ residuals).mean(axis=1).sum() / np.square(whitener).sum()
        noise = max(noise, _LEAST_NOISE)
    whitener = _whitener(features, variances[classes], noise)
    weights = whitener.T @ (whitener @ outputs) * np.sqrt(total)
    slopes = variances[classes, None] * (features.T @ weights)
    return Regression(slopes, weights / np.square(whitener).sum(axis=0)[:, None])


def _whitener(features: Floats, variances: Floats, noise: float) -> Floats:
    """Return W with W'W = C^-1. The covariance C includes a free offset, which centring has taken."""
    from scipy.linalg import lapack

    scaled = features * np.sqrt(variances)
    covariance = scaled @ scaled.T
    covariance += 10.0
    covariance[np.diag_indices_from(covariance)] += noise + 1e-13 * covariance.max() * len(covariance)
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]
