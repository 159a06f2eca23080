"""Problems with exact answers, built straight on the sampler's protocols."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.problem import Fit, Hazard, Problem, Simulator
from postrisk_mpi.smc.state import Context


@dataclass
class Normal:
    """A Gaussian prior; white without a `factor`."""

    size: int
    factor: np.ndarray | None = None

    @property
    def white(self):
        return self.factor is None

    def draw(self, streams):
        normals = streams.normal(self.size)
        return normals if self.white else times(normals, self.factor.T)

    def covariance_times(self, vectors):
        return vectors if self.white else times(times(vectors, self.factor), self.factor.T)


class Data:
    """Independent Gaussian errors on `forward`, whose Jacobian is `slopes` if given."""

    def __init__(self, forward, values, std, slopes=None):
        self.forward, self.values, self.std, self.slopes = forward, np.asarray(values, float), std, slopes
        self.size, self.differentiable = len(self.values), slopes is not None
        self._constant = self.size * math.log(std * math.sqrt(2 * math.pi))

    @cached_property
    def poorest_fit(self):
        return -0.5 * stats.chi2.isf(0.001, self.size) - self._constant

    def residuals(self, predictions):
        return (predictions - self.values) / self.std

    def log_likelihood(self, predictions):
        return -0.5 * np.square(self.residuals(predictions)).sum(axis=1) - self._constant

    def fit(self, states, jacobian=False):
        predictions = self.forward(states)
        causes = ("broken",) * int(np.isnan(predictions).any(axis=1).sum())
        slopes = self.slopes(states) / self.std if jacobian else None
        return Fit(self.log_likelihood(predictions), predictions, causes, slopes)


def simulator(quantity, data=None):
    def run(states, limit):
        values = quantity(states)
        return np.where(values > limit, np.inf, values), ("broken",) * int(np.isnan(values).sum())

    return Simulator(data, quantity and run, batch=4096)


def tail(size, quantity, kind, *thresholds, **more):
    """Standard normal inputs and no data."""
    return Problem(Normal(size), simulator(quantity), Hazard(kind, thresholds), **more)


def _parabola(x):
    return 2.5 - (x[:, 0] + x[:, 1]) / math.sqrt(2) + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def _four_branches(x):
    along, across = np.abs(x[:, 0] + x[:, 1]) / math.sqrt(2), np.abs(x[:, 0] - x[:, 1])
    return np.minimum(3 + 0.1 * across**2 - along, 7 / math.sqrt(2) - across)


# From the reliability literature: inputs, limit state g and P(g <= 0).
RELIABILITY = {
    "plane": (10, lambda x: 5 * math.sqrt(10) - x.sum(axis=1), 2.866516e-7),
    "parabola": (2, _parabola, 4.207306e-3),
    "four-branches": (2, _four_branches, 2.222795e-3),
}


def reliability(name):
    size, limit_state, probability = RELIABILITY[name]
    return tail(size, limit_state, "below", 0.0), probability


class Linear:
    """A linear model with Gaussian errors, whose posterior, evidence and risk are exact."""

    def __init__(self, size=6, observations=3, std=0.2, correlated=False, adjoint=False):
        generator = np.random.default_rng(7)
        cells = np.arange(size)
        covariance = np.exp(-np.abs(cells - cells[:, None]) / 3.0) if correlated else np.eye(size)
        self.prior = Normal(size, np.linalg.cholesky(covariance) if correlated else None)
        self.sensors = generator.normal(size=(observations, size)) / math.sqrt(size)
        self.load = generator.uniform(0.2, 1.0, size) / math.sqrt(size)
        values = generator.normal(size=observations)
        slopes = (lambda x: np.tile(self.sensors, (len(x), 1, 1))) if adjoint else None
        self.data = Data(lambda x: times(x, self.sensors.T), values, std, slopes)
        spread = self.sensors @ covariance @ self.sensors.T + std**2 * np.eye(observations)
        gain = covariance @ self.sensors.T @ np.linalg.inv(spread)
        self.mean, self.covariance = gain @ values, covariance - gain @ self.sensors @ covariance
        self.log_evidence = stats.multivariate_normal(cov=spread).logpdf(values)
        self.law = stats.norm(self.load @ self.mean, math.sqrt(self.load @ self.covariance @ self.load))

    def quantity(self, states):
        return times(states, self.load[:, None])[:, 0]

    def problem(self, *probabilities, **more):
        """With thresholds that have these posterior probabilities."""
        hazard = Hazard("above", tuple(self.law.isf(probabilities).tolist())) if probabilities else None
        problem = Problem(self.prior, simulator(self.quantity if hazard else None, self.data), hazard)
        return replace(problem, **more)


def solve(
    problem, settings, seed=1, repeat=0, team=None, kind=recipes.plain, watch=lambda state, record: None
):
    """Run one repeat to its end; returns the outcome and the last state."""
    sampler = kind(Context(problem, settings, team or Team.alone(), seed, repeat))
    state = sampler.start()
    while not sampler.finished(state):
        state, record = sampler.step(state)
        watch(state, record)
    return sampler.outcome(state), state


def repeats(problem, settings, count, kind=recipes.plain):
    return [solve(problem, settings, repeat=repeat, kind=kind)[0] for repeat in range(count)]
