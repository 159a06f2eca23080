"""Covariance models: a variance times a correlation that falls with the scaled distance r, plus a nugget.

A lag is turned by `rotation`, and each of its components is divided by that direction's `length`; r is
the norm of the result. The correlations are those of Chilès and Delfiner (2012), chapter 2:

    exponential  exp(-r)
    gaussian     exp(-r²)
    matern       2^(1-v) / Γ(v) · s^v · K_v(s), s = √(2v) r, v the smoothness; v = 0.5 is the exponential
    spherical    1 - 1.5 r + 0.5 r³ below r = 1, and 0 beyond
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats

Kind = Literal["exponential", "gaussian", "matern", "spherical"]

JITTER = 1e-8  # share of the variance added as a nugget, so that rounding cannot stop a factorisation
_NEGLIGIBLE = 1e-14  # a correlation that counts as zero


@dataclass(frozen=True)
class Covariance:
    """Lags and coordinates come in the order of a field's axes, (z, y, x), like `Grid.centres`."""

    kind: Kind
    std: float
    length: tuple[float, float, float]  # along x, y and z, before the rotation
    rotation: float = 0.0  # degrees anticlockwise about z, from the grid's x axis to the first length
    nugget: float = 0.0  # a variance, added to std²
    smoothness: float = 0.5

    @property
    def variance(self) -> float:
        return self.std**2 + self.nugget

    @property
    def oblique(self) -> bool:
        """Whether the principal directions differ from the grid's axes."""
        return self.length[0] != self.length[1] and self.rotation % 90.0 != 0.0

    def _components(self, lags: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
        """Return the lags along the three principal directions, each in units of its length."""
        x, y, z = [*lags[::-1], np.zeros(()), np.zeros(())][:3]
        cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        return (cos * x + sin * y) / self.length[0], (cos * y - sin * x) / self.length[1], z / self.length[2]

    def distance(self, lags: Sequence[Floats]) -> Floats:
        """Return the scaled distance r of lags that broadcast against each other."""
        along, across, up = self._components(lags)
        return np.sqrt(along**2 + across**2 + up**2)

    def scaled(self, points: Sequence[Floats]) -> Floats:
        """Return points as rows of three coordinates in which r is the plain distance."""
        return np.column_stack(np.broadcast_arrays(*self._components([axis - axis[0] for axis in points])))

    def rates(self, dimensions: int) -> list[float]:
        """Return the scaled distance of a lag of one unit along each axis."""
        return [float(self.distance(list(lag))) for lag in np.eye(dimensions)]

    def widths(self, dimensions: int) -> list[float]:
        """Return how far the ellipsoid r = 1 extends from its centre along each axis."""
        cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        x, y, z = self.length
        return [z, math.hypot(sin * x, cos * y), math.hypot(cos * x, sin * y)][3 - dimensions :]

    def correlation(self, distance: Floats) -> Floats:
        """Return the correlation at scaled distances, without the nugget."""
        if self.kind == "exponential":
            return np.exp(-distance)
        if self.kind == "gaussian":
            return np.exp(-(distance**2))
        if self.kind == "spherical":
            inside = np.minimum(distance, 1.0)
            return 1.0 - inside * (1.5 - 0.5 * inside**2)
        return _matern(math.sqrt(2.0 * self.smoothness) * distance, self.smoothness)

    def at(self, distance: Floats) -> Floats:
        """Return the covariance at scaled distances, without the nugget."""
        return self.std**2 * self.correlation(distance)

    @cached_property
    def reach(self) -> float:
        """The scaled distance beyond which nothing is correlated."""
        distances = np.asarray(1.02 ** np.arange(400), np.float64)
        return float(distances[np.argmax(self.correlation(distances) < _NEGLIGIBLE)])

    def matrix(self, points: Sequence[Floats]) -> Floats:
        """Return the covariance matrix of distinct points, given as one array of coordinates an axis."""
        size = len(points[0])
        out = np.empty((size, size))
        for first in range(0, size, 128):
            rows = slice(first, first + 128)
            lags = [axis[rows, None] - axis[first:] for axis in points]
            block = self.at(self.distance(lags))
            out[rows, first:] = block
            out[first:, rows] = block.T
        out.flat[:: size + 1] += self.nugget + JITTER * self.variance
        return out


def _matern(argument: Floats, smoothness: float) -> Floats:
    if smoothness == 0.5:
        return np.exp(-argument)
    if smoothness == 1.5:
        return (1.0 + argument) * np.exp(-argument)
    if smoothness == 2.5:
        return (1.0 + argument + argument**2 / 3.0) * np.exp(-argument)
    from scipy.special import kve

    with np.errstate(all="ignore"):
        power = smoothness * np.log(argument / 2.0) - argument - math.lgamma(smoothness)
        values = 2.0 * np.exp(power) * kve(smoothness, argument)
    return np.where(np.isfinite(values), np.minimum(values, 1.0), argument < 1.0)
