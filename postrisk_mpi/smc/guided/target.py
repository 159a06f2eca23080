"""The distribution that the twin's chains sample, with its gradient.

It is the prior times exp(-potential). The potential holds the twin's corrected likelihood and a smooth level.
The *outputs* for a state are the twin's predictions, then its branches, then the places across any planes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided.correction import Correction
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.pathways import Pathways
from postrisk_mpi.smc.guided.scales import Level, Progress, log_level
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.problem import Problem, Twin


@dataclass(frozen=True)
class Territories:
    """A division of the space among modes. A state belongs to the one with the largest linear score."""

    functionals: Floats  # (modes, state size)
    offsets: Floats

    def of(self, states: Floats) -> Ints:
        return (times(states, self.functionals.T) - self.offsets).argmax(axis=1)


@dataclass(frozen=True)
class Aim:
    """What defines a target.

    Tempering leads from the prior, from a mode's normal approximation, or from the posterior before a
    correction.
    """

    exponent: float = 0.0
    correction: Correction | None = None
    from_posterior: bool = False
    earlier: Correction | None = None  # the correction of that posterior
    functionals: Floats | None = None  # give the coordinates on which corrections depend
    progress: Progress | None = None  # None until the quantity is needed
    level: Level | None = None
    coefficients: Floats | None = None  # of a twin that has been learned
    start: Frame | None = None  # a mode's normal approximation, until the exponent is 1
    territories: Territories | None = None
    territory: int = 0  # outside which the target is zero
    pathways: Pathways | None = None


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
        return self.observations + (self.twin.branches if self.aim.progress else 0) + self.planes

    @property
    def planes(self) -> int:
        return len(self.aim.pathways.planes) if self.aim.pathways and self.aim.progress else 0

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
        return (
            self.problem.hazard.sign * outputs[:, self.observations : self.observations + self.twin.branches]
        )

    @property
    def any_branch(self) -> bool:
        """Whether one branch is enough for the hazard. Otherwise all must reach the threshold."""
        assert self.problem.hazard is not None
        return (self.twin.reduction == "highest") == (self.problem.hazard.sign > 0)

    def score(self, outputs: Floats) -> Floats:
        """The twin's version of the quantity, with the sign that rises towards the hazard."""
        scores = self.branch_scores(outputs)
        return scores.max(axis=1) if self.any_branch else scores.min(axis=1)

    def _progress(self, outputs: Floats) -> tuple[Floats, Ints, Floats]:
        """Return the progress, the column of the outputs that sets it, and its slope by that column."""
        progress = self.aim.progress
        assert progress is not None and self.problem.hazard is not None
        shares = (self.branch_scores(outputs) - progress.origins) / progress.distances
        branches = shares.argmax(axis=1) if self.any_branch else shares.argmin(axis=1)
        values = shares[np.arange(len(shares)), branches]
        columns = self.observations + branches
        slopes = self.problem.hazard.sign / progress.distances[branches]
        if self.aim.pathways is None:
            return values, columns, slopes
        first_place = self.width - self.planes
        values, planes, rates = self.aim.pathways.heights(values, outputs[:, first_place:])
        by_plane = planes >= 0
        return (
            values,
            np.where(by_plane, first_place + planes, columns),
            rates * np.where(by_plane, 1.0, slopes),
        )

    def progress(self, outputs: Floats) -> Floats:
        """Return the value that the levels raise."""
        return self._progress(outputs)[0]

    def marks(self, outputs: Floats) -> Floats:
        """Return all that the levels need to know of each state; see `guide`."""
        places = outputs[:, self.width - self.planes :]
        return np.column_stack([self.progress(outputs), self.score(outputs), places])

    def potential(self, outputs: Floats, states: Floats, coordinates: Floats | None = None) -> Floats:
        """Return NaN where the twin fails, and infinity outside the territory."""
        aim = self.aim
        coordinates = self.coordinates(states) if coordinates is None else coordinates
        total = np.where(np.isfinite(outputs).all(axis=1), 0.0, np.nan)
        for power, correction in self._powers:
            total -= power * self.log_likelihood(correction, outputs, coordinates)
        if aim.start is not None:
            total -= (1.0 - aim.exponent) * aim.start.log_ratio(states)[0]
        total[~self.within_territory(states)] = np.inf
        return total - log_level(aim.level, self.progress(outputs)) if aim.level else total

    def within_territory(self, states: Floats) -> Bools:
        territories = self.aim.territories
        return territories.of(states) == self.aim.territory if territories else np.ones(len(states), bool)

    def _places(self, states: Floats) -> Floats:
        return self.aim.pathways.places(states) if self.aim.pathways and self.planes else states[:, :0]

    def outputs(self, states: Floats) -> Floats:
        return np.hstack(
            [self.twin.run(states, self.aim.progress is not None, None)[0], self._places(states)]
        )

    def _by_score(self, outputs: Floats) -> Floats:
        """Return the slopes of `score` by the twin's outputs."""
        assert self.problem.hazard is not None
        scores = self.branch_scores(outputs)
        leading = scores.argmax(axis=1) if self.any_branch else scores.argmin(axis=1)
        weights = np.zeros_like(outputs)
        weights[np.arange(len(outputs)), self.observations + leading] = self.problem.hazard.sign
        return weights

    def score_and_gradient(self, states: Floats) -> tuple[Floats, Floats]:
        """Return `score`, and its gradient by the state."""
        outputs, gradient = self.twin.run(states, True, lambda rows, own: self._by_score(own))
        return self.score(outputs), gradient

    @property
    def readings_width(self) -> int:
        return self.observations + (self.aim.progress is not None)

    def readings(self, outputs: Floats, states: Floats) -> Floats:
        """Return the corrected predictions, and then the score if the quantity is needed."""
        parts = [outputs[:, :0]]
        if self.observations:
            parts.append(self._corrected(self.aim.correction, outputs, self.coordinates(states)))
        return np.column_stack([*parts, self.score(outputs)] if self.aim.progress else parts)

    def jacobians(self, states: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the twin's outputs, and the gradients of weighted sums of the readings.

        `weights` is (states, sums, readings), and the gradients are (states, sums, state size).
        """
        count = self.observations
        sums = weights.shape[:2]
        by_predictions = weights[..., :count].reshape(sums[0] * sums[1], count)
        by_states: Floats | float = 0.0
        if self.aim.correction is not None:
            by_predictions, by_coordinates = self.aim.correction.pull_back(by_predictions)
            by_states = self._functionals[1].times(by_coordinates).reshape(*sums, states.shape[1])

        def weigh(rows: slice, outputs: Floats) -> Floats:
            own = np.zeros((len(outputs), sums[1], outputs.shape[1]))
            own[..., :count] = by_predictions.reshape(*sums, count)[rows]
            if self.aim.progress:
                own += weights[rows, :, count:] * self._by_score(outputs)[:, None]
            return own

        outputs, gradients = self.twin.jacobians(states, self.aim.progress is not None, weigh, sums[1])
        return outputs, gradients + by_states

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
        if self.aim.start is not None:
            gradient -= (1.0 - self.aim.exponent) * self.aim.start.log_ratio(states)[1]
        return outputs, self.potential(outputs, states, coordinates), gradient

    def curvature_draws(self, states: Floats, streams: Streams) -> Floats:
        """Random vectors whose covariance is the potential's Gauss-Newton Hessian."""
        if self.aim.start is not None:  # which has about the curvature of the whole likelihood
            whole = replace(self.aim, start=None, exponent=1.0)
            return TwinTarget(self.problem, whole).curvature_draws(states, streams)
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
        places = self._places(states)
        by_places = np.zeros_like(places)

        def weigh(rows: slice, twins_own: Floats) -> Floats:
            outputs = np.hstack([twins_own, places[rows]])
            weights = np.zeros_like(outputs)
            for power, correction in self._powers:
                own = by_predictions(power, rows, self._corrected(correction, outputs, coordinates[rows]))
                if correction is not None:
                    own, more = correction.pull_back(own)
                    by_coordinates[rows] += more
                weights[:, :count] += own
            if aim.level and aim.progress:
                values, columns, slopes = self._progress(outputs)
                shortfall, rate = aim.level.shortfall(values)
                weights[np.arange(len(outputs)), columns] = by_level(rows, shortfall) * rate * slopes
            by_places[rows] = weights[:, twins_own.shape[1] :]
            return weights[:, : twins_own.shape[1]]

        outputs, gradient = self.twin.run(states, aim.progress is not None, weigh)
        if coordinates.size:
            gradient += self._functionals[1].times(by_coordinates)
        if aim.pathways and places.size:
            gradient += aim.pathways.pull_back(by_places)
        return np.hstack([outputs, places]), gradient
