"""What every prior offers.

The sampler moves a *state*: a Gaussian vector of mean zero. The prior maps it to the model's *parameters*:
each field's cells in C order, then the scalars. Arrays hold one particle a row, and a
row's result never depends on the other rows, down to the last bit.
"""

from typing import Protocol

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.parallel.streams import Streams


class Prior(Protocol):
    @property
    def size(self) -> int:
        """The length of a state."""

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

    def draw(self, streams: Streams) -> Floats:
        """Draw one state from each stream, into a new array."""

    def covariance_times(self, vectors: Floats) -> Floats:
        """Multiply each row by the covariance matrix of the states that `draw` returns."""

    def parameters(self, states: Floats) -> Floats:
        """Map states to the model's parameters."""

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        """Turn derivatives by parameters, (sets, observations, parameters), into derivatives by states."""

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each parameter."""


class WhitePrior:
    """The part of a prior that follows from a state of independent standard normals."""

    white = True
    size: int

    def draw(self, streams: Streams) -> Floats:
        return streams.normal(self.size)

    def covariance_times(self, vectors: Floats) -> Floats:
        return vectors.copy()
