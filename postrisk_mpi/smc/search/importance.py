"""The mass of the regions that the search has found, by importance sampling.

With draws from a density q about the regions' most probable points, and w = prior x likelihood / q,

    mass = mean of w over the draws that are inside  +  the particles' mass where w > the draws' largest w.

So the draws measure the part that q covers, and the particles keep the rest. Nothing counts twice, whether
the particles had found the same region or not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.search.space import LocalNormal, Space, Stretch, Values


class Normal(NamedTuple):
    share: float
    centre: Floats
    shape: Stretch  # applied to standard normal offsets first
    frame: Stretch

    def log_density(self, points: Floats) -> Floats:
        """Return it with the share, and without the constant that the prior's density has too."""
        offsets = self.shape.scaled(self.frame.scaled(points - self.centre, -1.0), -1.0)
        log_volume = np.log(self.shape.widths).sum() + np.log(self.frame.widths).sum()
        return math.log(self.share) - 0.5 * squares(offsets) - log_volume


@dataclass(frozen=True)
class Density:
    """For one region: a frame's normal distribution, moved to `centre`, and reshaped if it was fitted."""

    centre: Floats
    frame: LocalNormal
    shape: Stretch | None = None
    share: float = 1.0  # among several

    def normals(self, wider_frame: bool = True) -> list[Normal]:
        """Return the normals that it mixes.

        Besides a fitted shape, some draws are nowhere narrower than the frame, which bounds the weights. And
        some are wider in the directions that the data fix, since the model may not be linear.
        """
        frame = self.frame
        shape = self.shape or Stretch(self.frame.axes[:0], np.zeros(0))
        safe = Stretch(shape.axes, np.maximum(h.FITTED_WIDTH * shape.widths, 1.0))
        parts: list[tuple[float, Stretch, Stretch]] = [(1.0, safe, frame)]
        if self.shape:
            parts.append((h.FITTED_SHARE, Stretch(shape.axes, h.FITTED_WIDTH * shape.widths), frame))
        if len(frame.widths) and wider_frame:
            wider = Stretch(frame.axes, np.minimum(h.WIDER_FRAME * frame.widths, 1.0))
            parts.append((h.WIDER_FRAME_SHARE, safe, wider))
        total = sum(part[0] for part in parts)
        return [Normal(self.share * share / total, self.centre, *maps) for share, *maps in parts]


def _log_density(normals: Sequence[Normal], points: Floats) -> Floats:
    return np.logaddexp.reduce([normal.log_density(points) for normal in normals])


@dataclass(frozen=True)
class Draws:
    """Draws from some densities, with their model runs. Masses are in units of exp(`log_unit`)."""

    densities: Sequence[Density]
    log_unit: float
    values: Values
    sources: Ints  # the density of each draw

    @staticmethod
    def make(space: Space, densities: Sequence[Density], count: int, log_unit: float) -> "Draws":
        owners, normals = zip(
            *((number, normal) for number, density in enumerate(densities) for normal in density.normals()),
            strict=True,
        )
        ends = np.cumsum([normal.share for normal in normals])
        chosen = np.searchsorted(ends[:-1], space.runs.streams(count).uniform()[:, 0])
        points = space.runs.streams(count).normal(len(densities[0].centre))
        for number, normal in enumerate(normals):
            rows = chosen == number
            points[rows] = normal.centre + normal.frame.scaled(normal.shape.scaled(points[rows]))
        return Draws(densities, log_unit, space.evaluate(points), np.array(owners)[chosen])

    def weights(self, points: Floats, log_likelihood: Floats) -> Floats:
        """Return w at any points; 0 where the model failed."""
        log_density = _log_density(
            [normal for density in self.densities for normal in density.normals()], points
        )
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
        """Return which points are in a pilot's region. A stray draw into another must not widen it."""
        inside = self.all_weights[self.values.inside]
        cap = 0.0
        if len(inside):
            cap = min(inside.max(), h.STRAY_WEIGHT * float(np.quantile(inside, h.USUAL_QUANTILE)))
        return self.weights(points, log_likelihood) <= cap

    def reaches(self, points: Floats, residuals: Floats) -> Bools:
        """Return which points lie on the side that one density covers, however badly they fit the data.

        Only the frame's linear model can tell, so it must hold at such a point.
        """
        (density,) = self.densities
        inside = self.values.points[self.values.inside]
        if not len(inside):
            return np.zeros(len(points), bool)
        frame = density.frame
        normals = density.normals(wider_frame=False)

        def log_weights(points: Floats) -> Floats:
            return -0.5 * squares(frame.scaled(points - frame.origin, -1.0)) - _log_density(normals, points)

        linear = ~(np.abs(residuals - frame.residuals(points)) > h.SIGNIFICANT).any(axis=1)
        usual = np.quantile(log_weights(inside), h.USUAL_QUANTILE)
        return linear & (log_weights(points) <= usual)


def effective_count(masses: Floats) -> float:
    """Return the number of equal terms whose sum would be as precise."""
    return float(1.0 / np.square(masses / masses.sum()).sum()) if masses.any() else 0.0


def efficiency(masses: Floats) -> float:
    return effective_count(masses) / len(masses)


def relative_variance(masses: Floats) -> float:
    """Return that of the sum of these independent terms."""
    return 1.0 / effective_count(masses) - 1.0 / len(masses) if masses.any() else 0.0
