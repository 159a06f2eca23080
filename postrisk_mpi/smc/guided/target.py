"""The distribution that the twin's chains sample, with its gradient.

It is the prior times exp(-potential). The potential holds the twin's corrected likelihood and a smooth level.
The twin's *outputs* for a state are its predictions, then its branches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided.correction import Correction
from postrisk_mpi.smc.guided.scales import Level, Progress, log_level
from postrisk_mpi.smc.problem import Problem, Twin


@dataclass(frozen=True)
class Aim:
    """What defines a target. Tempering leads from the prior, or from the posterior before a correction."""

    exponent: float = 0.0
    correction: Correction | None = None
    from_posterior: bool = False
    earlier: Correction | None = None  # the correction of that posterior
    functionals: Floats | None = None  # give the coordinates on which corrections depend
    progress: Progress | None = None  # None until the quantity is needed
    level: Level | None = None
    coefficients: Floats | None = None  # of a twin that has been learned


@dataclass(frozen=True)
class TwinTarget:
    problem: Problem
    aim: Aim

    @cached_property
    def twin(self) -> Twin:
        assert self.problem.twin is not None
        if self.problem.learner and self.aim.coefficients is not None:
            return self.problem.learner.twin(self.aim.coefficients)
        return self.problem.twin

    @cached_property
    def observations(self) -> int:
        return 0 if self.twin.errors is None else len(self.twin.errors.values)

    @property
    def width(self) -> int:
        """Of the outputs."""
        return self.observations + (self.twin.branches if self.aim.progress else 0)

    @cached_property
    def _powers(self) -> list[tuple[float, Correction | None]]:
        """The likelihoods, each by its power and its correction."""
        aim = self.aim
        both = [(aim.exponent, aim.correction), ((1.0 - aim.exponent) * aim.from_posterior, aim.earlier)]
        return [(power, correction) for power, correction in both if power and self.observations]

    @cached_property
    def _functionals(self) -> tuple[PackedMatrix, PackedMatrix]:
        """From states to coordinates, and from gradients by those to gradients by the states."""
        assert self.aim.functionals is not None
        return PackedMatrix(self.aim.functionals.T), PackedMatrix(self.aim.functionals)

    def coordinates(self, states: Floats) -> Floats:
        aim = self.aim
        if aim.functionals is None or not (aim.correction or aim.earlier):
            return states[:, :0]
        return self._functionals[0].times(states)

    def _corrected(self, correction: Correction | None, outputs: Floats, coordinates: Floats) -> Floats:
        assert self.twin.errors is not None
        own = np.ascontiguousarray(outputs[:, : self.observations])
        return own if correction is None else correction.apply(self.twin.errors, own, coordinates)

    def log_likelihood(self, correction: Correction | None, outputs: Floats, coordinates: Floats) -> Floats:
        if self.twin.errors is None:
            return np.zeros(len(outputs))
        return self.twin.errors.log_likelihood(self._corrected(correction, outputs, coordinates))

    def branch_scores(self, outputs: Floats) -> Floats:
        assert self.problem.hazard is not None
        return self.problem.hazard.sign * outputs[:, self.observations :]

    @property
    def any_branch(self) -> bool:
        """Whether one branch is enough for the hazard. Otherwise all must reach the threshold."""
        assert self.problem.hazard is not None
        return (self.twin.reduction == "highest") == (self.problem.hazard.sign > 0)

    def score(self, outputs: Floats) -> Floats:
        """The twin's version of the quantity, with the sign that rises towards the hazard."""
        scores = self.branch_scores(outputs)
        return scores.max(axis=1) if self.any_branch else scores.min(axis=1)

    def progress(self, outputs: Floats) -> tuple[Floats, Ints]:
        """The value that the levels raise, and the branch that sets it."""
        assert self.aim.progress is not None
        shares = (self.branch_scores(outputs) - self.aim.progress.origins) / self.aim.progress.distances
        leading = shares.argmax(axis=1) if self.any_branch else shares.argmin(axis=1)
        return shares[np.arange(len(shares)), leading], leading

    def potential(self, outputs: Floats, coordinates: Floats) -> Floats:
        total = np.where(np.isfinite(outputs).all(axis=1), 0.0, np.nan)
        for power, correction in self._powers:
            total -= power * self.log_likelihood(correction, outputs, coordinates)
        return total - log_level(self.aim.level, self.progress(outputs)[0]) if self.aim.level else total

    def outputs(self, states: Floats) -> Floats:
        return self.twin.run(states, self.aim.progress is not None, None)[0]

    @cached_property
    def _without_quantity(self) -> "TwinTarget":
        return TwinTarget(self.problem, replace(self.aim, progress=None, level=None))

    def evaluate(self, states: Floats, level_force: int = 1) -> tuple[Floats, Floats, Floats]:
        """The outputs, the potential and its gradient. NaN where the twin fails.

        The level's part of the gradient is multiplied by `level_force`. With 0, all three leave it out.
        """
        if not level_force:
            return self._without_quantity.evaluate(states)
        errors = self.twin.errors
        coordinates = self.coordinates(states)

        def by_predictions(power: float, rows: slice, predictions: Floats) -> Floats:
            assert errors is not None
            return -power * errors.slopes(predictions)

        outputs, gradient = self._pulled_back(
            states, coordinates, by_predictions, lambda rows, shortfall: -level_force * shortfall
        )
        return outputs, self.potential(outputs, coordinates), gradient

    def curvature_draws(self, states: Floats, streams: Streams) -> Floats:
        """Random vectors whose covariance is the potential's Gauss-Newton Hessian."""
        errors = self.twin.errors
        of_level = streams.child("level").normal()[:, 0]

        def by_predictions(power: float, rows: slice, predictions: Floats) -> Floats:
            assert errors is not None
            drawn = errors.draw(streams[rows].child(repr(power)))
            return math.sqrt(power) * errors.slopes(errors.values + drawn)

        coordinates = self.coordinates(states)
        return self._pulled_back(states, coordinates, by_predictions, lambda rows, _: of_level[rows])[1]

    def _pulled_back(
        self,
        states: Floats,
        coordinates: Floats,
        by_predictions: Callable[[float, slice, Floats], Floats],
        by_level: Callable[[slice, Floats], Floats],
    ) -> tuple[Floats, Floats]:
        """The outputs, and the gradient of a weighted sum of the corrected predictions and the level."""
        aim = self.aim
        count = self.observations
        by_coordinates = np.zeros_like(coordinates)

        def weigh(rows: slice, outputs: Floats) -> Floats:
            weights = np.zeros_like(outputs)
            for power, correction in self._powers:
                own = by_predictions(power, rows, self._corrected(correction, outputs, coordinates[rows]))
                if correction is not None:
                    own, more = correction.pull_back(own)
                    by_coordinates[rows] += more
                weights[:, :count] += own
            if aim.level and aim.progress and self.problem.hazard:
                values, leading = self.progress(outputs)
                shortfall, rate = aim.level.shortfall(values)
                rate *= self.problem.hazard.sign / aim.progress.distances[leading]
                weights[np.arange(len(outputs)), count + leading] = by_level(rows, shortfall) * rate
            return weights

        outputs, gradient = self.twin.run(states, aim.progress is not None, weigh)
        if coordinates.size:
            gradient += self._functionals[1].times(by_coordinates)
        return outputs, gradient
