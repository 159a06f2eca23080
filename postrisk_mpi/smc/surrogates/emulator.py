"""Fit a quadratic surrogate to the particles' predictions, for delayed acceptance.

With a small budget, chains get too few steps to follow a thin curved posterior, and the population shrinks
into a part of it. But every run returns exact predictions, so a few hundred particles fix a good quadratic.
Chains can take many steps on that for each run of the real model, which still accepts or rejects the result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics import compiled
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.problem import Fit, Likelihood, Problem
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.settings import Settings


class Quadratic(NamedTuple):
    origin: Floats
    coefficients: Floats  # a row for the quantity, then one for each prediction


@compiled.kernel()
def _terms(offsets: Floats) -> Floats:
    """Return a row for each offset: 1, then each component followed by its products with those so far."""
    count, size = offsets.shape
    terms = np.ones((count, (size + 1) * (size + 2) // 2))
    for row in range(count):
        column = 1
        for i in range(size):
            terms[row, column] = offsets[row, i]
            for j in range(i + 1):
                terms[row, column + 1 + j] = offsets[row, i] * offsets[row, j]
            column += i + 2
    return terms


@compiled.kernel(fastmath={"reassoc", "contract"})
def _products(terms: Floats, coefficients: Floats) -> Floats:
    """Return terms @ coefficients.T, summed so that the batch cannot matter."""
    out = np.empty((len(terms), len(coefficients)))
    for row in range(len(terms)):
        for output in range(len(coefficients)):
            total = 0.0
            for column in range(terms.shape[1]):
                total += terms[row, column] * coefficients[output, column]
            out[row, output] = total
    return out


def fit(problem: Problem, settings: Settings, sample: Sample) -> Quadratic | None:
    """Return an emulator if there are data, few particles, no screen and no given size. Collective."""
    given = settings.particles or settings.posterior.steps or settings.risk.steps or settings.move
    if given or settings.risk.posterior_steps > 1 or problem.screen or not problem.simulator.likelihood:
        return None
    if len(sample.weights) >= h.TRAINING_POINTS:
        return None
    # The particles that are about to be dropped show where the target ends, so they get some weight too.
    _, _, states, outputs = sample.training_set(sample.weights + 0.5 / len(sample.weights))
    return sample.team.once(lambda: _least_squares(states, outputs))


def _least_squares(states: Floats, outputs: Floats) -> Quadratic | None:
    states, distinct = np.unique(states, axis=0, return_index=True)
    outputs = outputs[distinct]
    origin = states.mean(axis=0)
    terms = _terms(states - origin)
    if len(terms) < 2 * terms.shape[1]:
        return None

    def solve(columns: Floats) -> Floats:
        rows = np.isfinite(columns).all(axis=1)
        gram = terms[rows].T @ terms[rows]
        gram += (1e-11 * np.trace(gram) + 1e-300) * np.eye(len(gram))
        return np.linalg.solve(gram, terms[rows].T @ columns[rows]).T

    return Quadratic(origin, np.concatenate([solve(outputs[:, :1]), solve(outputs[:, 1:])]))


@dataclass(frozen=True)
class Emulator:
    """Serves as both the likelihood and the quantity."""

    real: Likelihood
    quadratic: Quadratic

    def _outputs(self, states: Floats, rows: slice) -> Floats:
        origin, coefficients = self.quadratic
        return _products(_terms(states - origin), np.ascontiguousarray(coefficients[rows]))

    def log_likelihood(self, predictions: Floats) -> Floats:
        return self.real.log_likelihood(predictions)

    def fit(self, states: Floats, jacobian: bool = False) -> Fit:
        predictions = self._outputs(states, slice(1, None))
        return Fit(self.log_likelihood(predictions), predictions)

    def __call__(self, states: Floats, limit: float) -> tuple[Floats, tuple[str, ...]]:
        return self._outputs(states, slice(0, 1))[:, 0], ()
