"""Settings that cannot all be obeyed, or not on this problem."""

from postrisk_mpi.smc.guided.plan import why_unused
from postrisk_mpi.smc.kernels.base import DensityKernel
from postrisk_mpi.smc.kernels.registry import KERNELS
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import Settings


def conflict(problem: Problem, settings: Settings) -> str | None:
    """Return the first conflict, with its remedy, in the case file's words."""
    return (
        _move_conflict(problem, settings)
        or _size_conflict(problem, settings)
        or _twin_conflict(problem, settings)
    )


def _twin_conflict(problem: Problem, settings: Settings) -> str | None:
    key = "twin_budget" if settings.twin_budget else "twin" if settings.twin else None
    if key and (reason := why_unused(problem, settings)):
        return f"sampler.{key} has no effect, because {reason}. Remove it."
    if settings.twin_budget and problem.twin and problem.twin.is_model:
        return "sampler.twin_budget has no effect: the model's own gradients count against sampler.budget."
    return None


def _move_conflict(problem: Problem, settings: Settings) -> str | None:
    kernel = KERNELS[settings.move](problem, settings) if settings.move else None
    size = problem.prior.size
    likelihood = problem.proposal_likelihood
    if kernel and (missing := kernel.unmet_need()):
        return missing
    if settings.scales is not None and not (kernel and kernel.takes_scales):
        return 'sampler.scales belongs to the random walk. Add move = "random-walk", or remove it.'
    if settings.scales is not None and len(settings.scales) != size:
        return (
            f"sampler.scales has {len(settings.scales)} values. Give one for each of the {size} components."
        )
    if (settings.step or 0.0) > 1.0 and not (kernel and kernel.longest_step > 1.0):
        return "sampler.step cannot exceed 1, which is an independent draw, but for the random walk."
    tunes_tempering = likelihood is not None and settings.posterior.step_decay is None
    tunes_levels = problem.hazard is not None and settings.risk.step_decay is None
    if settings.acceptance is not None and not (tunes_tempering or tunes_levels):
        return "sampler.acceptance has no effect, since step_decay sets every step size. Remove one of them."
    if settings.risk.posterior_steps > 1 and likelihood is None:
        return "risk.posterior_steps has no effect without [data]. Remove it."
    return None


def _size_conflict(problem: Problem, settings: Settings) -> str | None:
    particles = settings.particles
    chains = settings.chains
    risk = settings.risk
    mcmc = settings.mcmc
    if particles and chains:
        if particles % chains:
            return f"sampler.particles ({particles}) must be a multiple of sampler.chains ({chains})."
        for name, stage in (("posterior", settings.posterior), ("risk", risk)):
            if stage.steps is not None and stage.steps < particles // chains:
                return (
                    f"each chain keeps {particles // chains} states, so {name}.steps must be at least that."
                )
    if settings.budget is not None and settings.budget < 3 * (particles or chains or 0):
        return f"sampler.budget ({settings.budget}) is too small for so many particles. Raise it."
    if settings.target_cov is not None and problem.hazard is None:
        return "sampler.target_cov is that of the hazard's probability. Add [hazard], or give sampler.budget."
    if risk.alive and (risk.levels is None or particles is None or chains is not None):
        return "risk.alive needs fixed risk.levels and sampler.particles, and no sampler.chains."
    if risk.alive and risk.search:
        return "risk.search does not work with risk.alive. Remove one of them."
    has_density = settings.move and issubclass(KERNELS[settings.move], DensityKernel)
    if risk.bridge and not (has_density and settings.allows_bridge(problem)):
        return (
            'risk.bridge = true needs move = "learned" and adaptive levels, without risk.steps, '
            "posterior_steps or a screen. Leave it out, and the program bridges where it can."
        )
    if problem.simulator.likelihood is None and (mcmc.burn_in or (mcmc.thin or 1) > 1):
        return "without [data] the baseline's draws are independent. Remove mcmc.burn_in and mcmc.thin."
    if (mcmc.burn_in or 0) + 4 * (mcmc.thin or 1) > mcmc.steps:
        return "mcmc.burn_in and mcmc.thin leave fewer than four samples a chain. Raise mcmc.steps."
    return None
