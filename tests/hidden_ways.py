"""Problems with exact answers in which most of the hazard is easy to miss.

Either the quantity rises in one direction while the hazard is likelier in another, or the posterior has
several modes. The inputs are standard normal, and those that a formula does not name are unused.
"""

import numpy as np
from problems import Data, Normal, simulator, tail
from scipy import integrate
from scipy.special import ndtr

from postrisk_mpi.smc.problem import Hazard, Problem


def _either(first, second):
    """The probability that one of two independent standard normals exceeds its bound."""
    return float(ndtr(-first) + ndtr(first) * ndtr(-second))


def _steep(size):
    problem = tail(size, lambda x: np.maximum(x[:, 0], 6 + 8 * (x[:, 1] - 4.5)), "above", 6.0)
    return problem, _either(6.0, 4.5)


def _flat_start():
    problem = tail(2, lambda x: np.maximum((x[:, 0] - 3).clip(0), 2.5 + 20 * (x[:, 1] - 4.3)), "above", 2.5)
    return problem, _either(5.5, 4.3)


def _ceiling():
    problem = tail(10, lambda x: np.maximum(np.tanh(x[:, 0]), 2 + 8 * (x[:, 1] - 4.75)), "above", 2.0)
    return problem, float(ndtr(-4.75))


def _modes(size, column, forward, value, std, tilt, threshold):
    """One datum on the input `column`. The quantity is the next input plus `tilt` times that one."""
    data = Data(lambda x: forward(x[:, [column]]), [value], std)
    model = simulator(lambda x: x[:, column + 1] + tilt * x[:, column], data)
    nodes = np.linspace(-8, 8, 16_001)
    weights = np.exp(-0.5 * nodes**2 - 0.5 * ((forward(nodes) - value) / std) ** 2)
    probability = np.average(ndtr(tilt * nodes - threshold), weights=weights)
    return Problem(Normal(size), model, Hazard("above", (threshold,))), float(probability)


def _ridge(std=0.02):
    def density(first):
        """Of the first input, unnormalised. Given that input, the datum is normal."""
        variance = first**2 + std**2
        return np.exp(-0.5 * first**2 - 0.5 / variance) / np.sqrt(variance)

    safe, hazardous = (integrate.quad(density, *ends, epsabs=0)[0] for ends in ((0, 4), (4, 12)))
    model = simulator(lambda x: x[:, 0], Data(lambda x: x[:, :1] * x[:, 1:], [1.0], std))
    return Problem(Normal(2), model, Hazard("above", (4.0,))), hazardous / (2 * (safe + hazardous))


# The problem and its probability.
PROBLEMS = {
    **{f"steep-{size}": _steep(size) for size in (2, 20, 200)},
    "flat-start": _flat_start(),
    "ceiling": _ceiling(),
    "minor-mode": _modes(2, 0, lambda x: (x + 0.5) * (x - 4.5), 0.0, 0.2, tilt=1.0, threshold=4.5),
    "ridge": _ridge(),
    "two-modes-400": _modes(400, 5, np.square, 4.0, 0.05, tilt=0.5, threshold=5.0),
}

# A model that fails just beyond the threshold: the problem, the probability among the runs that work, and
# the probability if failed runs count as hazardous.
FAILING = (
    tail(2, lambda x: np.where(x[:, 0] > 4.02, np.nan, x[:, 0]), "above", 4.0),
    float((ndtr(-4.0) - ndtr(-4.02)) / ndtr(4.02)),
    float(ndtr(-4.0)),
)
