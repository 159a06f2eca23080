"""Problems with exact answers that have a twin, which can be made wrong."""

import math
from dataclasses import dataclass, replace

import numpy as np
from problems import Data, Linear, Normal, simulator

from postrisk_mpi.case.twin import StateLearner, StateTwin
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.twin.linear import Linearisation
from postrisk_mpi.priors.independent import Normals
from postrisk_mpi.smc.kernels.base import squares, times
from postrisk_mpi.smc.problem import Hazard, Problem


class OneSumAtATime:
    """Gives a twin's `jacobians` by its `run`."""

    def jacobians(self, states, quantity, weigh, sums):
        outputs = self.run(states, quantity, None)[0]
        gradients = np.empty((len(states), sums, states.shape[1]))
        for number, weights in enumerate(weigh(slice(None), outputs).swapaxes(0, 1)):
            gradients[:, number] = self.run(states, quantity, lambda *_, weights=weights: weights)[1]
        return outputs, gradients


@dataclass
class LinearTwin(OneSumAtATime):
    """Its outputs are linear in the state, plus `wiggle` times a sine that the model lacks."""

    matrix: np.ndarray  # (outputs, state size)
    errors: Noise | None
    branches: int = 1
    offset: float = 0.0
    wiggle: float = 0.0
    reduction: str = "highest"
    is_model: bool = False
    batch: int = 64

    def run(self, states, quantity, weigh):
        matrix = self.matrix if quantity else self.matrix[: len(self.matrix) - self.branches]
        angles = 2.0 * states[:, : len(matrix)]
        outputs = times(states, matrix.T) + self.offset + self.wiggle * np.sin(angles)
        if weigh is None:
            return outputs, None
        weights = weigh(slice(None), outputs)
        gradient = times(weights, matrix)
        gradient[:, : len(matrix)] += 2.0 * self.wiggle * weights * np.cos(angles)
        return outputs, gradient


def linear_twin(linear, error=0.0, **more):
    """Each slope is wrong by about the share `error`."""
    matrix = np.vstack([linear.sensors, linear.load])
    matrix = matrix * (1.0 + error * np.random.default_rng(3).normal(size=matrix.shape))
    return LinearTwin(matrix, Noise(linear.data.values, linear.data.std), **more)


def with_twin(linear: Linear, *probabilities, **more):
    """The model's quantity is the exponential of the twin's, and has a heavy tail."""
    problem = linear.problem(*probabilities, twin=linear_twin(linear, **more))
    if not probabilities:
        return problem
    hazard = Hazard("above", tuple(map(math.exp, problem.hazard.thresholds)))
    return replace(
        problem, hazard=hazard, simulator=simulator(lambda x: np.exp(linear.quantity(x)), linear.data)
    )


class SphereTwin(OneSumAtATime):
    """A precise datum puts the first ten components on a sphere. The quantity is the first of them."""

    errors = Noise([10.0], 0.1)
    branches, reduction, is_model, batch = 1, "highest", False, 64

    def run(self, states, quantity, weigh):
        outputs = np.column_stack([squares(states[:, :10]), states[:, 0]])[:, : 1 + quantity]
        if weigh is None:
            return outputs, None
        weights, gradient = weigh(slice(None), outputs), np.zeros_like(states)
        gradient[:, :10] = 2.0 * weights[:, :1] * states[:, :10]
        gradient[:, 0] += weights[:, 1:].sum(axis=1)
        return outputs, gradient


def on_a_sphere(threshold):
    data = Data(lambda states: squares(states[:, :10])[:, None], [10.0], 0.1)
    return Problem(
        Normal(30),
        simulator(lambda states: states[:, 0], data),
        Hazard("above", (threshold,)),
        twin=SphereTwin(),
    )


@dataclass
class FormulaTwin(OneSumAtATime):
    """Its predictions and its quantity are functions of the state's first three components."""

    predict: object
    quantity: object
    errors: Noise | None = None
    is_model: bool = False
    branches, reduction, batch = 1, "highest", 64

    def _outputs(self, first, quantity):
        parts = [self.predict(first)] if self.errors else []
        return np.column_stack([first[:, :0], *parts, *([self.quantity(first)] if quantity else [])])

    def run(self, states, quantity, weigh):
        first = states[:, :3]
        outputs = self._outputs(first, quantity)
        if weigh is None:
            return outputs, None
        weights, gradient = weigh(slice(None), outputs), np.zeros_like(states)
        for column, step in enumerate(1e-6 * np.eye(3)):
            change = self._outputs(first + step, quantity) - self._outputs(first - step, quantity)
            gradient[:, column] = (weights * change).sum(axis=1) / 2e-6
        return outputs, gradient


def by_formula(quantity, *thresholds, predict=None, datum=None, twin_quantity=None, size=40, is_model=False):
    """A problem with at most one datum, a value and its std. The twin is exact without `twin_quantity`."""
    data = Data(lambda states: predict(states)[:, None], [datum[0]], datum[1]) if predict else None
    twin = FormulaTwin(predict, twin_quantity or quantity, Noise(*datum) if predict else None, is_model)
    return Problem(Normal(size), simulator(quantity, data), Hazard("above", thresholds), twin=twin)


def with_two_modes(*thresholds, low=-2.0, high=2.0, **more):
    """The datum puts the first component at `low` or `high`. The quantity is half of it plus the second."""
    return by_formula(
        lambda x: 0.5 * x[:, 0] + x[:, 1],
        *thresholds,
        predict=lambda x: (x[:, 0] - low) * (x[:, 0] - high),
        datum=(0.0, 0.05),
        **more,
    )


def with_hidden_way(threshold, **more):
    """The model jumps to the hazard where two components add up to a high value. The twin does not."""
    return by_formula(
        lambda x: np.where(x[:, 1] + x[:, 2] > math.sqrt(2.0) * (threshold - 0.5), 9.0, x[:, 0]),
        threshold,
        twin_quantity=lambda x: x[:, 0],
        **more,
    )


def with_learner(problem):
    """Its twin is fitted to its runs. The prior must be white."""
    size, data = problem.prior.size, problem.simulator.likelihood
    errors, zeros, ones = Noise(data.values, data.std), np.zeros(size), np.ones(size)
    no_runs = np.empty((0, size)), np.empty((0, data.size + 1))
    fit = Linearisation(zeros > 0, zeros, ones, np.arange(size) % 3, errors.stds, True, None, no_runs)
    twin = StateTwin(Normals(zeros, ones), fit.twin(None), errors)
    return replace(problem, twin=twin, learner=StateLearner(twin, fit))
