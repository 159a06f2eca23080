"""A screen that costs nothing: a quadratic fit to what the model has said of the particles.

With a small budget, chains get too few steps to follow a thin curved posterior, and the population shrinks
into a part of it. But every run returns exact predictions, so a few hundred particles fix a good quadratic.
Chains can take many steps on that for each real run, which still decides (see `screening`).
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.smc.problem import Fit, Likelihood, Simulator


@kernel()
def _terms(offsets: Floats) -> Floats:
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


@kernel(fastmath={"reassoc", "contract"})
def _products(terms: Floats, coefficients: Floats) -> Floats:
    out = np.empty((len(terms), len(coefficients)))
    for row in range(len(terms)):
        for output in range(len(coefficients)):
            total = 0.0
            for column in range(terms.shape[1]):
                total += terms[row, column] * coefficients[output, column]
            out[row, output] = total
    return out


def fit(states: Floats, answers: Floats) -> dict[str, Floats]:
    """Fit the columns of `answers`: the quantity, then the predictions. Empty if states are too few."""
    states, distinct = np.unique(states, axis=0, return_index=True)
    answers, origin = answers[distinct], states.mean(axis=0)
    terms = _terms(states - origin)
    if len(terms) < 2 * terms.shape[1]:
        return {}

    def solve(columns: Floats) -> Floats:
        rows = np.isfinite(columns).all(axis=1)
        gram = terms[rows].T @ terms[rows]
        gram += (1e-11 * np.trace(gram) + 1e-300) * np.eye(len(gram))
        return np.linalg.solve(gram, terms[rows].T @ columns[rows]).T

    return {"origin": origin, "quadratic": np.concatenate([solve(answers[:, :1]), solve(answers[:, 1:])])}


@dataclass(frozen=True)
class Emulator:
    """Stands in for both the likelihood and the quantity."""

    real: Likelihood
    origin: Floats
    quadratic: Floats

    def __getattr__(self, name: str) -> object:
        return getattr(self.real, name)

    def _answers(self, states: Floats, outputs: slice) -> Floats:
        return _products(_terms(states - self.origin), np.ascontiguousarray(self.quadratic[outputs]))

    def fit(self, states: Floats, jacobian: bool = False) -> Fit:
        predictions = self._answers(states, slice(1, None))
        return Fit(self.real.log_likelihood(predictions), predictions)

    def __call__(self, states: Floats, limit: float) -> tuple[Floats, tuple[str, ...]]:
        return self._answers(states, slice(0, 1))[:, 0], ()

    def simulator(self) -> Simulator:
        return Simulator(self, self)  # type: ignore[arg-type]
