"""Independent parameters: each is a function of one standard normal.

A parameter with the distribution function F is F⁻¹(Φ(z)). Above the median that is computed from the
survival functions, as S⁻¹(Φ(-z)), since Φ(z) rounds to 1 at z = 8.3 and rare events lie that far out.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.priors.base import WhitePrior

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_STOPS = (2.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 14.0, 20.0, 28.0, 37.5)  # Φ(-z) underflows beyond the last


class Normals(WhitePrior):
    """Independent normal parameters named x1, x2 and so on; or the cells of `grid`, if one is given."""

    def __init__(self, mean: Floats, std: Floats, grid: Grid | None = None) -> None:
        self.size = len(mean)
        self.grid = grid
        self._mean = mean
        self._std = std
        self._standard = not mean.any() and bool(np.all(std == 1.0))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return () if self.grid is not None else tuple(f"x{number + 1}" for number in range(self.size))

    def parameters(self, states: Floats) -> Floats:
        return states.copy() if self._standard else states * self._std + self._mean

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        return jacobian * self._std

    def moments(self) -> tuple[Floats, Floats]:
        return self._mean.copy(), self._std.copy()


class Scalars(WhitePrior):
    """Named parameters, each with a frozen distribution of `scipy.stats`."""

    def __init__(self, distributions: Mapping[str, "rv_frozen"]) -> None:
        self.names = tuple(distributions)
        self.size = len(distributions)
        self._transforms = [_Transform(distribution) for distribution in distributions.values()]
        self.differentiable = all(hasattr(frozen.dist, "pdf") for frozen in distributions.values())

    def parameters(self, states: Floats) -> Floats:
        out = np.empty(states.shape)
        for column, transform in enumerate(self._transforms):
            out[:, column] = transform.values(states[:, column])
        return out

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        slopes = [transform.slopes(states[:, column]) for column, transform in enumerate(self._transforms)]
        return jacobian * np.column_stack(slopes)[:, None, :]

    def moments(self) -> tuple[Floats, Floats]:
        moments = [transform.distribution.stats() for transform in self._transforms]
        mean, variance = np.array(moments, np.float64).T
        return mean, np.sqrt(variance)


class _Transform:
    """From a standard normal to one distribution."""

    def __init__(self, distribution: "rv_frozen") -> None:
        self.distribution = distribution
        self._family = distribution.dist.name
        self._arguments = distribution.kwds
        # These two need no inverse, which is far faster for a small batch.
        self._direct = self._family in ("norm", "lognorm") and not distribution.args

    @cached_property
    def _range(self) -> tuple[float, float]:
        """How far SciPy's inverses stay finite and in order. Some fail beyond 8, where 1 - q rounds to 1."""
        ends = []
        for inverse, sign in ((self.distribution.ppf, -1.0), (self.distribution.isf, 1.0)):
            end = 0.0
            last = -math.inf
            with (
                warnings.catch_warnings(action="ignore"),
                suppress(ArithmeticError, ValueError, RuntimeError),
            ):
                for normal in _STOPS:
                    value = sign * inverse(0.5 * math.erfc(normal / math.sqrt(2.0)))
                    if not last <= value < math.inf:
                        break
                    end = normal
                    last = value
            ends.append(sign * end)
        return ends[0], ends[1]

    def values(self, normals: Floats) -> Floats:
        if self._direct:
            standard = normals if self._family == "norm" else np.exp(self._arguments["s"] * normals)
            return self._arguments.get("loc", 0.0) + self._arguments.get("scale", 1.0) * standard
        from scipy.special import ndtr

        tails = ndtr(-np.abs(np.clip(normals, *self._range)))
        upper = normals > 0.0
        out = np.empty(len(normals))
        for side, inverse in ((upper, self.distribution.isf), (~upper, self.distribution.ppf)):
            if side.any():
                out[side] = inverse(tails[side])
        return out

    def slopes(self, normals: Floats) -> Floats:
        """Return the derivative, which is the ratio of the two densities; 0 on the edge of the range."""
        ratios = np.exp(-0.5 * normals**2 - self.distribution.logpdf(self.values(normals)))
        return np.where(np.isfinite(ratios), ratios / math.sqrt(2.0 * math.pi), 0.0)
