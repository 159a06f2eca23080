"""The list of kernels, and the choice among them."""

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import Kernel
from postrisk_mpi.smc.kernels.informed import Informed
from postrisk_mpi.smc.kernels.learned import Learned
from postrisk_mpi.smc.kernels.pcn import Pcn
from postrisk_mpi.smc.kernels.random_walk import RandomWalk
from postrisk_mpi.smc.kernels.secant import Secant
from postrisk_mpi.smc.kernels.slopes import Slopes
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import Settings

# Of two kernels with the same preference, the earlier is chosen.
KERNELS: dict[str, type[Kernel]] = {
    kind.name: kind for kind in (RandomWalk, Pcn, Learned, Informed, Slopes, Secant)
}


def choose(problem: Problem, settings: Settings, particles: int) -> Kernel:
    """Return the given kernel, or the best that the problem and about this many particles allow."""
    if settings.move is not None:
        return KERNELS[settings.move](problem, settings)
    if settings.step or settings.posterior.step_decay or settings.risk.step_decay:
        return Pcn(problem, settings)  # to which the paper's step sizes refer
    kernels = (kind(problem, settings) for kind in KERNELS.values())
    usable = [kernel for kernel in kernels if not kernel.unmet_need() and kernel.preference(particles)]
    return max(usable, key=lambda kernel: kernel.preference(particles) or 0)


def choose_for_mcmc(problem: Problem, settings: Settings) -> Kernel:
    """Return the given kernel if a few chains can use it, or else the paper's for a problem of this size."""
    if settings.move is not None and not KERNELS[settings.move].needs_population:
        return KERNELS[settings.move](problem, settings)
    if problem.prior.white and problem.prior.size <= h.FULL_RANK:
        return RandomWalk(problem, settings)
    return Pcn(problem, settings)
