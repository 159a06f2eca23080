"""What a `ProjectSection` builds."""

from typing import NamedTuple

from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.models.base import Model
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.priors.base import Prior


class Project(NamedTuple):
    prior: Prior
    model: Model
    observations: Observations | None  # None without data, like `noise`
    noise: Noise | None
