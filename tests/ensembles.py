"""Normal fields on a square grid, and how well a prior that is fitted to their members keeps a forecast."""

import numpy as np
from scipy.spatial.distance import cdist

from postrisk_mpi.priors.ensemble import fit_ensemble
from postrisk_mpi.priors.ensemble_correlation import fit_correlation

# The correlation of two cells by their distance, which is 1 for neighbours.
FIELDS = {
    "exponential, length 6": lambda distance: np.exp(-distance / 6.0),
    "exponential, length 1.5": lambda distance: np.exp(-distance / 1.5),
    "exponential, length 0.7": lambda distance: np.exp(-distance / 0.7),
    "gaussian, length 3": lambda distance: np.exp(-((distance / 3.0) ** 2)) + 1e-8 * (distance == 0),
    "nugget of 60 %": lambda distance: 0.4 * np.exp(-distance / 4.0) + 0.6 * (distance == 0),
    "all correlated by 0.02": lambda distance: 0.02 + 0.98 * (distance == 0),
    "independent": lambda distance: 1.0 * (distance == 0),
}


class Field:
    def __init__(self, name, side, shuffled=False):
        self.side = side
        self.cells = np.indices((side, side)).reshape(2, -1).T
        if shuffled:
            np.random.default_rng(0).shuffle(self.cells)
        self.covariance = FIELDS[name](cdist(self.cells, self.cells))
        self._factor = np.linalg.cholesky(self.covariance)

    def members(self, count, seed):
        return np.random.default_rng(seed).normal(size=(count, len(self.cells))) @ self._factor.T

    def around(self, place):
        return np.exp(-np.linalg.norm(self.cells - place, axis=1))

    def forecasts(self, members):
        """The weights of linear forecasts. No member differs from another in the last."""
        middle = self.side // 2
        cell = (self.cells == middle).all(axis=1)
        span = np.linalg.qr((members - members.mean(axis=0)).T)[0]
        anywhere = np.random.default_rng(0).normal(size=len(self.cells))
        return {
            "sum": np.ones(len(self.cells)),
            "east - west": np.where(self.cells[:, 1] < middle, -1.0, 1.0),
            "local mean": self.around(middle),
            "one cell": 1.0 * cell,
            "neighbours": 1.0 * cell - (self.cells == [middle, middle + 1]).all(axis=1),
            "a member": members[0] - members.mean(axis=0),
            "unspanned": anywhere - span @ (span.T @ anywhere),
        }

    def spread_ratios(self, count, seed, bound=np.inf):
        """Each forecast's standard deviation under the fitted prior, over the exact one.

        The last is that of the local mean, given 30 measurements of other such means to 10 %.
        """
        members = np.clip(self.members(count, seed), -bound, bound)
        fitted = fitted_covariance(members, bound)
        forecasts = self.forecasts(members)
        ratios = {name: (w @ fitted @ w) / (w @ self.covariance @ w) for name, w in forecasts.items()}
        places = np.random.default_rng(0).uniform(0, self.side, (30, 2))
        sensors = np.array([self.around(place) for place in places])
        noise = 0.01 * np.diag(np.diag(sensors @ self.covariance @ sensors.T))

        def given_data(covariance, w=forecasts["local mean"]):
            links = sensors @ covariance @ w
            return w @ covariance @ w - links @ np.linalg.solve(
                sensors @ covariance @ sensors.T + noise, links
            )

        ratios["given data"] = given_data(fitted) / given_data(self.covariance)
        return {name: np.sqrt(ratio) for name, ratio in ratios.items()}


def one_group(members, bound=np.inf):
    size = members.shape[1]
    return fit_ensemble(members, np.full(size, -bound), np.full(size, bound), np.zeros(size, np.int64))


def fitted_covariance(members, bound=np.inf):
    ensemble = one_group(members, bound)
    size = members.shape[1]
    factor = fit_correlation(ensemble.scores, ensemble.groups).mix(np.eye(size))
    factor *= ensemble.pooled_std(np.ones(size))
    return factor.T @ factor
