"""Ridge regression with more features than runs, and a penalty for each class of features.

Each slope has a normal prior, whose variance is its class's. Those variances, and that of what no feature
explains, are the ones that make the outputs most likely (MacKay 1992). So the runs are spent on the classes
that matter, such as 25 recharge rates among 8,000 cells. All outputs of one fit share the variances.
"""

from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints

_MOST_RUNS, _MOST_NUMBERS = 3000, 20_000_000  # a fit then takes about a minute, and its runs 160 MB
_QUICK_RUNS, _QUICK_ROUNDS, _ROUNDS = 600, 10, 3  # the variances are found on a part of the runs first
_LEAST_NOISE, _LEAST_SHARE = (
    1e-9,
    1e-6,
)  # of the outputs' variance: keep the matrix regular, and a class alive


class Regression(NamedTuple):
    slopes: Floats  # (features, outputs)
    missed: Floats  # (runs, outputs): by how much each run is missed if it is left out


def most_runs(features: int) -> int:
    return min(_MOST_RUNS, _MOST_NUMBERS // features)


def regress(features: Floats, classes: Ints, outputs: Floats) -> Regression:
    """Both the features and the outputs are centred."""
    total, sizes = float(np.square(outputs).mean()), np.bincount(classes, np.square(features).mean(axis=0))
    if not total > 0.0 or not sizes.any():
        return Regression(np.zeros((features.shape[1], outputs.shape[1])), outputs)
    outputs, sizes = outputs / np.sqrt(total), np.where(sizes > 0.0, sizes, np.inf)
    variances, noise = 0.5 / sizes / len(sizes), 0.5
    for count in [_QUICK_RUNS] * _QUICK_ROUNDS + [len(outputs)] * _ROUNDS:
        rows = slice(-count, None)
        whitener = _whitener(features[rows], variances[classes], noise)
        white, residuals = whitener @ features[rows], whitener @ outputs[rows]
        found = np.bincount(classes, np.square(white.T @ residuals).mean(axis=1))
        expected = np.bincount(classes, np.einsum("ij,ij->j", white, white))
        variances = np.maximum(variances * found / np.maximum(expected, 1e-300), _LEAST_SHARE * noise / sizes)
        noise *= np.square(whitener.T @ residuals).mean(axis=1).sum() / np.square(whitener).sum()
        noise = max(noise, _LEAST_NOISE)
    whitener = _whitener(features, variances[classes], noise)
    weights = whitener.T @ (whitener @ outputs) * np.sqrt(total)
    slopes = variances[classes, None] * (features.T @ weights)
    return Regression(slopes, weights / np.square(whitener).sum(axis=0)[:, None])


def _whitener(features: Floats, variances: Floats, noise: float) -> Floats:
    """W with W'W the inverse of the runs' covariance. That has a free offset, which centring has taken."""
    from scipy.linalg import lapack

    scaled = features * np.sqrt(variances)
    covariance = scaled @ scaled.T
    covariance += 10.0
    covariance[np.diag_indices_from(covariance)] += noise + 1e-13 * covariance.max() * len(covariance)
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]
