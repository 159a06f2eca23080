"""Bridge sampling (Meng and Wong 1996): measure a target's mass directly, once particles have found it.

The product of the levels' factors gathers an error at every level. But the probability is also the mass of
the hazard's target over that of the posterior, and each mass Z can be measured where it lies. With q the
density fitted to the particles, w = prior x likelihood x indicator / q, and g = 1 / (1 + w / cap),

    Z = mean of w g over fresh draws from q  /  mean of g over the particles.

This is importance sampling with capped weights, in which the particles tell what the cap has cut off. So the
terms are bounded, and a region that the particles have found counts even if q covers it badly.
"""

import math
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import Density, DensityKernel
from postrisk_mpi.smc.state import State


class Overlap(NamedTuple):
    mean: float  # of g over the particles
    variance: float  # of its log
    dof: float
    shared_variance: float  # the part that allows for mass which neither q nor the particles have found


class Mass(NamedTuple):
    """The evidence after the posterior, or the probability after a threshold."""

    log_change: float  # from the product of the levels' factors
    variance: float
    dof: float
    shared_variance: float


def density(state: State) -> Density:
    """Return q."""
    assert isinstance(state.kernel, DensityKernel)
    return state.kernel.density(state.step.shape.chains)


def log_mass(state: State) -> float:
    """Return the log of Z for the present target, as the levels estimate it."""
    return state.evidence.log_value + state.tail.log_probability + state.log_working


def uncapped_share(log_weights: Floats, log_cap: float) -> Floats:
    """Return g; 1 for a failed run, whose weight is zero."""
    return np.nan_to_num(1.0 / (1.0 + np.exp(np.minimum(log_weights - log_cap, 700.0))), nan=1.0)


def overlap(team: Team, state: State, log_cap: float) -> Overlap:
    """Return the denominator of Z. Collective."""
    slots = state.population.chains.slots
    per_chain = state.particles.per_chain
    q = density(state)
    means = np.zeros(len(slots))
    remote = 0
    for column in range(per_chain):
        particles = state.particles[:, column]
        log_weights = q.log_prior_ratio(particles.states, slots) + particles.log_likelihood
        means += uncapped_share(log_weights, log_cap) / per_chain
        remote += int(np.count_nonzero(log_weights > log_mass(state) + math.log(h.REMOTE_WEIGHT)))
    means = team.gather(means) + 1e-300
    equal = np.full(len(means), 1.0 / len(means))
    variance, dof = state.genealogy.restarted(0.0, 0.0).reweighted(equal, means / means.sum()).variance()
    # What q misses, the chains may have missed too, and no spread shows that. So the error also allows
    # for a region of one chain's share, and for more of the remote kind, where q is far too thin.
    unseen = (h.UNSEEN_PER_REMOTE * float(team.add(remote)) / (len(means) * per_chain)) ** 2
    return Overlap(float(means.mean()), variance + 1.0 / len(means) ** 2 + unseen, dof, unseen)


def mass(team: Team, state: State) -> Mass | None:
    """Return the estimate from a finished bridge step; None if no draw had any weight. Collective."""
    log_cap = state.step.log_weight_cap
    evidence = state.evidence
    assert log_cap is not None
    means = team.gather(state.population.chains.totals) / state.step.shape.steps
    if not means.any():
        return None
    below = overlap(team, state, log_cap)
    change = log_cap + math.log(means.mean() / below.mean) - log_mass(state)
    draws_variance = float(np.var(means / means.mean(), ddof=1)) / len(means)
    parts = [(below.variance, below.dof), (draws_variance, len(means) - 1.0)]
    if evidence.error is not None and state.step.stage == "risk":  # a probability is a mass over the evidence
        parts.append(evidence.error)
    variance = sum(part for part, _ in parts)
    dof = variance**2 / sum(part**2 / dof for part, dof in parts)  # Welch and Satterthwaite
    return Mass(change, variance, dof, below.shared_variance + evidence.shared_variance)
