"""Problems with exact answers that have a twin, which can be made wrong."""

import math
from dataclasses import dataclass, replace

import numpy as np
from problems import Linear, simulator

from postrisk_mpi.models.noise import Noise
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.problem import Hazard


@dataclass
class LinearTwin:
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
