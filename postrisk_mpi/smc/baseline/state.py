"""The state of the baseline's chains. `store/v1.py` stores it."""

from dataclasses import dataclass, field

from postrisk_mpi.smc.baseline.chain_sums import ChainSums
from postrisk_mpi.smc.kernels.base import Kernel
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.records import Point
from postrisk_mpi.smc.state import History, Work
from postrisk_mpi.smc.surrogates.screen import ScreenFit


@dataclass(frozen=True)
class SampleShares:
    """The estimates from the samples so far."""

    scores: tuple[float, ...] = ()  # at which hits are counted
    curve: tuple[Point, ...] = ()  # a point for each
    r_hat: float | None = None


@dataclass(frozen=True)
class BaselineState:
    """The arrays of `chains`, `stored` and `sums` are this rank's, and are changed in place."""

    chains: Chains
    stored: Particles  # (chains, samples spread over the whole run)
    sums: ChainSums
    kernel: Kernel
    work: Work | None = None
    walked: bool = False  # the stretch has been walked, and its samples are getting their quantity
    screen: ScreenFit = field(default_factory=ScreenFit)
    history: History = field(default_factory=History)
    estimates: SampleShares = field(default_factory=SampleShares)

    @property
    def stretches_done(self) -> int:
        return sum(record.stage == "mcmc" for record in self.history.records)
