"""Stage one: raise the exponent alpha of the likelihood from 0 to 1.

A particle's weight is multiplied by w = likelihood ** (alpha_k - alpha_(k-1)). The weighted means of w
multiply to the evidence.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import RunError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import budget, resampling
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates.bridge import Mass
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.records import Milestone
from postrisk_mpi.smc.settings import PosteriorSettings
from postrisk_mpi.smc.stage import Stage
from postrisk_mpi.smc.state import Evidence, State


class Tempering(Stage):
    name = "posterior"

    def next_target(self, state: State) -> tuple[State, Floats]:
        team = self.team
        settings = self.settings.posterior
        old = state.target.exponent
        log_likelihood = state.particles.flat().log_likelihood
        state, log_weights, any_failed = self.drop_failed(state, log_likelihood)
        log_likelihood = np.where(np.isnan(log_likelihood), -math.inf, log_likelihood)
        if team.largest((log_weights + log_likelihood).max(initial=-math.inf)) == -math.inf:
            raise RunError(
                "No particle has a likelihood above zero. Check the data's units and the model's output."
            )

        new = next_exponent(team, settings, old, log_weights, log_likelihood)
        log_weights, log_mean = resampling.normalise(team, log_weights + (new - old) * log_likelihood)
        evidence = Evidence(state.evidence.log_value + log_mean)

        last = new == 1.0
        has_hazard = self.context.problem.hazard is not None
        left = budget.exponents_left(settings, old, new)
        milestone: Milestone | None = "posterior" if last and not has_hazard else None
        step = replace(state.step, levels_left=left, resampled=last or any_failed, milestone=milestone)
        state = replace(state, target=Target(new), evidence=evidence, step=step)
        return self.sized(state, budget.exponent_runs(state.budget, has_hazard, last, left)), log_weights


def next_exponent(
    team: Team, settings: PosteriorSettings, exponent: float, log_weights: Floats, log_likelihood: Floats
) -> float:
    """Return the next given exponent, or the one at which the CESS falls to its target, by bisection."""
    if settings.exponents is not None:
        return next(value for value in settings.exponents if value > exponent)
    # Particles of zero likelihood are lost at any exponent, so the CESS is that of the others.
    possible = np.isfinite(log_likelihood) & np.isfinite(log_weights)
    log_weights, _ = resampling.normalise(team, log_weights[possible])
    log_likelihood = log_likelihood[possible]
    log_likelihood = log_likelihood - team.largest(log_likelihood.max(initial=-math.inf))

    def too_far(rise: float) -> bool:
        return resampling.conditional_ess(team, log_weights, rise * log_likelihood) < settings.cess

    if not too_far(1.0 - exponent):
        return 1.0
    low = math.log(max(1e-12 * exponent, 1e-300))
    high = math.log(1.0 - exponent)
    for _ in range(h.BISECTIONS):
        middle = 0.5 * (low + high)
        if too_far(math.exp(middle)):
            high = middle
        else:
            low = middle
    return min(1.0, exponent + math.exp(high))


def with_bridge(state: State, mass: Mass) -> State:
    """Replace the evidence by that from bridge sampling."""
    log_value = state.evidence.log_value + mass.log_change
    return replace(state, evidence=Evidence(log_value, (mass.variance, mass.dof), mass.shared_variance))
