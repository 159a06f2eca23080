"""Learn the residuals' average Jacobian without an adjoint, from proposals that are made anyway.

Each proposal, accepted or not, gives one secant: a change of state and the change in the residuals. After
each level the Jacobian is corrected by a ridge regression of what it failed to predict (a damped block form
of Broyden's update). A regression on the particles would not do: they all fit the data, so show no slope.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Likelihood


def enough_secants(size: int) -> int:
    """Return how many secants make a full correction of the Jacobian, for a state of this size."""
    return min(h.MOST_SECANTS, 64 + 4 * size, h.SECANT_NUMBERS // size)


@dataclass
class Secants:
    """Recorded evenly over the chains and their ticks. A row: slot, tick, and the two changes."""

    likelihood: Likelihood
    size: int
    chains: int
    ticks: int
    _rows: list[Floats] = field(default_factory=list)

    def note(self, slots: Ints, tick: int, old: Particles, new: Particles) -> None:
        most = 2 * enough_secants(self.size)
        # Multiples of an irrational number fill the unit interval evenly, and keep no step with the turns.
        wanted = (slots * self.ticks + tick) * math.sqrt(2.0) % 1.0 < most / (self.chains * self.ticks)
        if wanted.any():
            old = old[wanted]
            new = new[wanted]
            residuals = self.likelihood.residuals
            with np.errstate(invalid="ignore", over="ignore"):
                changes = residuals(new.predictions) - residuals(old.predictions)
            rows = np.column_stack([slots[wanted], np.full(len(old), tick), new.states - old.states, changes])
            self._rows.append(rows[(np.abs(rows) < h.LARGEST_CHANGE).all(axis=1)])

    def pooled(self, team: Team, arrays: dict[str, Floats]) -> dict[str, Floats]:
        """Return the rows of all ranks and of the level's earlier part, by slot and tick. Collective."""
        none = np.empty((0, 2 + self.size + self.likelihood.size))
        rows = np.concatenate([arrays.get("secants", none), team.gather(np.concatenate([none, *self._rows]))])
        return {"secants": rows[np.lexsort((rows[:, 1], rows[:, 0]))]}


def corrected(jacobian: Floats, secants: Floats) -> Floats:
    """Return the Jacobian, (observations, state size), after one level's secants."""
    steps, changes = np.split(secants[:, 2:], [jacobian.shape[1]], axis=1)
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    if np.count_nonzero(lengths) < 4:
        return jacobian
    usable = lengths[:, 0] > 0.0
    steps = steps[usable] / lengths[usable]
    changes = changes[usable] / lengths[usable]
    misses = changes - steps @ jacobian.T
    # Outliers get less weight.
    sizes = np.abs(misses).sum(axis=1, keepdims=True)
    weights = 1.0 / np.maximum(sizes / (2.0 * np.median(sizes) + 1e-300), 1.0)
    steps = steps * weights
    misses = misses * weights
    # Components that have mattered so far are expected to matter again.
    power = np.square(jacobian).sum(axis=0)
    return jacobian + ridge_fit(steps, misses, 1.0 + power / (power.mean() + 1e-300))[0]


def ridge_fit(steps: Floats, misses: Floats, expected: Floats) -> tuple[Floats, float]:
    """Return slopes that predict `misses` from `steps`, and their squared error on rows that are held out.

    `steps` is (rows, size), `misses` (rows, outputs) and the slopes (outputs, size). `expected` is the
    square of each component's slope beforehand, up to a factor. The ridge is that of the least such error.
    Blocks of rows are held out in turn, since a chain's rows share its own slopes. Many rows come from long
    chains, and so form few blocks.
    """
    scaled = steps * np.sqrt(expected)
    gram = scaled @ scaled.T
    ridges = np.logspace(-8, 3, 23) * np.trace(gram) / len(gram)
    errors = np.zeros(len(ridges))
    rows = np.arange(len(gram))
    for held in np.array_split(rows, np.clip(2 * h.MOST_SECANTS // len(rows), 2, len(rows))):
        fitted = np.delete(rows, held)
        values, vectors = np.linalg.eigh(gram[fitted][:, fitted])
        across = gram[held][:, fitted] @ vectors
        turned = vectors.T @ misses[fitted]
        predictions = (across @ (turned / (values[:, None] + ridge)) for ridge in ridges)
        errors += [np.square(misses[held] - predicted).sum() for predicted in predictions]
    gram += ridges[errors.argmin()] * np.eye(len(gram))
    return np.linalg.solve(gram, misses).T @ steps * expected, float(errors.min())
