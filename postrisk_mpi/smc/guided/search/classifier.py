"""Fit a plane between the states that reach a hazard and those that do not, by logistic regression.

There can be more features than runs, so the weights have a normal prior. Its variances are learned: first for
each group of features, such as the scalars or the cells, and then in part for each feature by itself. A
pathway often depends on a few inputs, and is then found with few runs.
"""

from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc.guided import heuristics as h


class Boundary(NamedTuple):
    """The log odds of the hazard are features @ weights + intercept."""

    weights: Floats
    intercept: float


def _regress(features: Floats, hazardous: Bools, variances: Floats) -> tuple[Boundary, Floats]:
    """Return the likeliest boundary, and how far the runs have fixed each weight, from 0 to 1.

    The weights are scaled to a standard normal prior, and Newton's method works in the space that the runs
    span, which is small if either the runs or the features are few.
    """
    from scipy.special import expit

    centre = features.mean(axis=0)
    scaled = np.column_stack(
        [(features - centre) * np.sqrt(variances), np.full(len(features), h.LOG_ODDS_SPREAD)]
    )
    basis, triangle = np.linalg.qr(scaled.T)
    reduced = triangle.T
    identity = np.eye(len(triangle))
    solution = np.zeros(len(triangle))
    for _ in range(h.LOGISTIC_ROUNDS):
        chances = expit(reduced @ solution)
        precision = identity + (reduced.T * (chances * (1.0 - chances))) @ reduced
        solution += np.linalg.solve(precision, (hazardous - chances) @ reduced - solution)
    weights = (basis @ solution) * np.append(np.sqrt(variances), h.LOG_ODDS_SPREAD)
    fixed = ((basis @ (identity - np.linalg.inv(precision))) * basis).sum(axis=1)
    return Boundary(weights[:-1], float(weights[-1] - centre @ weights[:-1])), fixed[:-1]


def fit(features: Floats, hazardous: Bools, groups: Ints) -> Boundary:
    """`features` is (runs, features), each of about unit variance, and `groups` numbers them from 0."""
    sizes = np.bincount(groups)
    variances = 1.0 / sizes[groups]
    for _ in range(h.RELEVANCE_ROUNDS):
        variances *= h.LOG_ODDS_SPREAD**2 / variances.sum()
        boundary, fixed = _regress(features, hazardous, variances)
        # MacKay's update. Each feature borrows some evidence from its group.
        squares = np.square(boundary.weights)
        of_group = np.bincount(groups, squares) / (np.bincount(groups, fixed) + 1e-12)
        variances = (squares + h.GROUP_EVIDENCE * of_group[groups]) / (fixed + h.GROUP_EVIDENCE) + 1e-12
    return boundary


def fringe(places: Floats, hazardous: Bools) -> tuple[float, float]:
    """Return the edge and the width for which Phi((place - edge) / width) best predicts the hazard."""
    from scipy.special import log_ndtr

    edges = np.linspace(places.min() - 2.0, places.max() + 2.0, 200)[:, None, None]
    widths = np.geomspace(0.1, 10.0, 40)[:, None]
    fits = log_ndtr(np.where(hazardous, 1.0, -1.0) * (places - edges) / widths).sum(axis=2)
    # The means by likelihood, since a gap between the two kinds of state leaves no single best value.
    weights = np.exp(fits - fits.max())
    weights /= weights.sum()
    return float(weights.sum(axis=1) @ edges.ravel()), float(
        np.exp(weights.sum(axis=0) @ np.log(widths.ravel()))
    )
