"""The region that is searched for, in coordinates in which the prior is standard normal."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.particles import Particles, Rows
from postrisk_mpi.smc.search.runs import SearchModel


@dataclass(frozen=True)
class Values:
    """What the model has said of some points."""

    points: Floats
    particles: Particles
    residuals: Floats
    log_likelihood: Floats
    margins: Floats  # by which each is inside the region; -inf where that is not known

    def __getitem__(self, rows: Rows) -> "Values":
        return Values(*(part[rows] for part in vars(self).values()))

    @property
    def inside(self) -> Bools:
        return (self.margins >= 0.0) & np.isfinite(self.log_likelihood)

    @property
    def costs(self) -> Floats:
        """Minus the log of prior x likelihood, but for a constant; infinite outside the region."""
        return np.where(self.inside, 0.5 * squares(self.points) - self.log_likelihood, math.inf)


class Space:
    """The hazard that begins at the score `goal`; without one, the whole posterior."""

    def __init__(self, runs: SearchModel, goal: float | None) -> None:
        self.runs = runs
        self.goal = goal
        self.problem = runs.problem
        self.likelihood = runs.problem.simulator.likelihood

    @cached_property
    def _factor(self) -> Floats:
        """A state is its coordinates times this matrix, whose rows are orthogonal."""
        prior = self.problem.prior
        variances, vectors = np.linalg.eigh(prior.covariance_times(np.eye(prior.size)))
        kept = variances > h.LEAST_VARIANCE * variances[-1]
        return (vectors[:, kept] * np.sqrt(variances[kept])).T

    def coordinates(self, states: Floats) -> Floats:
        return states if self.problem.prior.white else states @ self._factor.T / squares(self._factor)

    def states(self, points: Floats) -> Floats:
        return points if self.problem.prior.white else points @ self._factor

    def margins(self, outputs: Particles) -> Floats:
        """Return by how much each run's score exceeds the goal; -inf for a failed run."""
        if self.goal is None or self.problem.hazard is None:
            return np.zeros(len(outputs))
        scores = self.problem.hazard.score(outputs.quantity)
        return np.where(np.isnan(scores), -math.inf, scores - self.goal)

    def residuals(self, outputs: Particles) -> Floats:
        if self.likelihood is None:
            return outputs.predictions
        return self.likelihood.residuals(np.ascontiguousarray(outputs.predictions))

    def evaluate(self, points: Floats) -> Values:
        outputs = self.runs.at(self.states(points), None if self.goal is None else -math.inf)
        return Values(points, outputs, self.residuals(outputs), outputs.log_likelihood, self.margins(outputs))


@dataclass(frozen=True)
class Stretch:
    """A linear map that multiplies by `widths` along orthonormal `axes`, and changes nothing else."""

    axes: Floats
    widths: Floats

    def scaled(self, offsets: Floats, power: float = 1.0) -> Floats:
        """Return the offsets after the map. A power of -1 undoes it."""
        return offsets + (offsets @ self.axes.T * (self.widths**power - 1.0)) @ self.axes


@dataclass(frozen=True)
class LocalNormal(Stretch):
    """The normal distribution that prior and data give if the model is linear about a point (Gauss-Newton).

    It is the prior, moved to `origin` and narrowed along the axes that the data fix.
    """

    origin: Floats
    point: Values  # one
    jacobian: Floats  # of the residuals

    @staticmethod
    def about(point: Values, jacobian: Floats) -> "LocalNormal":
        _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
        frame = LocalNormal(axes, 1.0 / np.sqrt(1.0 + singular**2), point.points[0], point, jacobian)
        return replace(frame, origin=frame.correction(point.points @ jacobian.T - point.residuals)[0])

    def correction(self, residuals: Floats) -> Floats:
        """Return the most probable changes of the point that account for these residuals."""
        return (residuals @ self.jacobian @ self.axes.T * self.widths**2) @ self.axes

    def residuals(self, points: Floats) -> Floats:
        return self.point.residuals + (points - self.point.points) @ self.jacobian.T

    def cost(self, point: Floats) -> float:
        """Return minus the log density, but for a constant."""
        return 0.5 * float(np.square(self.scaled(point - self.origin, -1.0)).sum())


def linearise(space: Space, point: Values) -> tuple[LocalNormal, Floats]:
    """Return the frame at one point and the gradient of its margin, by finite differences."""
    size = point.points.shape[1]
    near = space.evaluate(point.points + h.DIFFERENCE_STEP * np.eye(size))
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.column_stack([near.margins - point.margins, near.residuals - point.residuals])
        slopes = np.where(np.abs(changes) < h.LARGEST_CHANGE, changes / h.DIFFERENCE_STEP, 0.0).T
    return LocalNormal.about(point, slopes[1:]), slopes[0]


class Failures(Space):
    """The region in which the model fails. There the data are compared with a linear model.

    That model is made about the state `near`, at which the real one works.
    """

    def __init__(self, runs: SearchModel, goal: float, near: Floats) -> None:
        super().__init__(runs, goal)
        self._near = near

    @cached_property
    def _frame(self) -> LocalNormal:
        working = Space(self.runs, None)
        return linearise(working, working.evaluate(self.coordinates(self._near[None])))[0]

    def margins(self, outputs: Particles) -> Floats:
        return np.where(np.isnan(outputs.quantity), 1.0, -1.0)

    def evaluate(self, points: Floats) -> Values:
        values = super().evaluate(points)
        if not (failed := np.isnan(values.log_likelihood)).any():
            return values
        linear = self._frame.residuals(points)
        known = self._frame.point
        guessed = known.log_likelihood + 0.5 * (squares(known.residuals) - squares(linear))
        residuals = np.where(failed[:, None], linear, values.residuals)
        log_likelihood = np.where(failed, guessed, values.log_likelihood)
        return replace(values, residuals=residuals, log_likelihood=log_likelihood)
