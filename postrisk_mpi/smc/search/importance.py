"""The mass of the regions that the search has found, by importance sampling.

With draws from a density q about the regions' most probable points, and w = prior x likelihood / q,

    mass = mean of w over the draws that are inside  +  the particles' mass where w > the draws' largest w.

So the draws measure the part that q covers, and the particles keep the rest. Nothing counts twice, whether
the particles had found the same region or not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.search.space import Frame, Space, Values


@dataclass(frozen=True)
class Component:
    """A frame's normal distribution, moved to `centre`."""

    share: float
    centre: Floats
    frame: Frame

    def log_density(self, points: Floats) -> Floats:
        """With the share, and without the constant that the prior's density has too."""
        offsets = self.frame.scaled(points - self.centre, -1.0)
        return math.log(self.share) - 0.5 * squares(offsets) - np.log(self.frame.widths).sum()


def density_about(centre: Floats, frame: Frame, share: float = 1.0) -> list[Component]:
    """A part of the draws is wider in the directions that the data fix, since the model may not be linear."""
    if not len(frame.widths):
        return [Component(share, centre, frame)]
    wider = replace(frame, widths=np.minimum(h.WIDER_FRAME * frame.widths, 1.0))
    return [
        Component(share * (1.0 - h.WIDER_FRAME_SHARE), centre, frame),
        Component(share * h.WIDER_FRAME_SHARE, centre, wider),
    ]


@dataclass(frozen=True)
class Draws:
    """Masses are in units of exp(`log_unit`)."""

    density: Sequence[Component]
    log_unit: float
    values: Values
    sources: Ints  # the component of each draw

    @staticmethod
    def make(space: Space, density: Sequence[Component], count: int, log_unit: float) -> "Draws":
        ends = np.cumsum([component.share for component in density])
        sources = np.searchsorted(ends[:-1], space.runs.streams(count).uniform()[:, 0])
        points = space.runs.streams(count).normal(len(density[0].centre))
        for number, component in enumerate(density):
            rows = sources == number
            points[rows] = component.centre + component.frame.scaled(points[rows])
        return Draws(density, log_unit, space.evaluate(points), sources)

    def weights(self, points: Floats, log_likelihood: Floats) -> Floats:
        """w, at any points; 0 where the model failed."""
        log_density = np.logaddexp.reduce([component.log_density(points) for component in self.density])
        logs = log_likelihood - 0.5 * squares(points) - log_density - self.log_unit
        return np.nan_to_num(np.exp(np.minimum(logs, h.LARGEST_LOG_WEIGHT)))

    @cached_property
    def all_weights(self) -> Floats:
        return self.weights(self.values.points, self.values.log_likelihood)

    @cached_property
    def masses(self) -> Floats:
        """Each draw's part of the mass."""
        return self.all_weights * self.values.inside / len(self.sources)

    def covers(self, points: Floats, log_likelihood: Floats) -> Bools:
        return self.weights(points, log_likelihood) < self.masses.max() * len(self.sources)


def effective_count(masses: Floats) -> float:
    """The number of equal terms whose sum would be as precise."""
    return float(1.0 / np.square(masses / masses.sum()).sum()) if masses.any() else 0.0


def relative_variance(masses: Floats) -> float:
    """Of the sum of independent terms."""
    return 1.0 / effective_count(masses) - 1.0 / len(masses) if masses.any() else 0.0
