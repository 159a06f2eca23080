"""What every prior offers.

The sampler moves a *state*: a Gaussian vector of mean zero. The prior maps it to the model's *parameters*:
each field's cells in C order, then the scalars. Arrays hold one particle a row, and a
row's result never depends on the other rows, down to the last bit.
"""

from typing import Protocol

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.parallel.streams import Streams


class Gaussian(Protocol):
    """A Gaussian vector of mean zero, known by its draws and by products with its covariance matrix."""

    @property
    def size(self) -> int:
        """The length of a draw."""

    def draw(self, streams: Streams) -> Floats:
        """Return one draw from each stream, in a new array."""

    def covariance_times(self, vectors: Floats) -> Floats:
        """Return each row times the covariance matrix of the draws."""


class Prior(Gaussian, Protocol):
    """Its draws are states."""

    @property
    def white(self) -> bool:
        """Whether a state's components are independent standard normals."""

    @property
    def grid(self) -> Grid | None:
        """The grid of the main field, which leads the parameters, if there is one."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the scalars that end the parameters."""

    @property
    def differentiable(self) -> bool:
        """Whether `pull_back` works; it does not for facies."""

    def parameters(self, states: Floats) -> Floats:
        """Return the model's parameters for each state."""

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        """Turn derivatives by parameters, (sets, observations, parameters), into derivatives by states."""

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of each parameter."""


class WhitePrior:
    """The part of a prior that follows from a state of independent standard normals."""

    white = True
    differentiable = True
    grid: Grid | None = None
    size: int

    def draw(self, streams: Streams) -> Floats:
        return streams.normal(self.size)

    def covariance_times(self, vectors: Floats) -> Floats:
        return vectors.copy()
