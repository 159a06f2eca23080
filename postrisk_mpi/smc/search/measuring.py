"""The new estimate, from fresh draws in the regions that were taken up, and the particles elsewhere."""

from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc import resampling
from postrisk_mpi.smc.particles import Particles, sample_size
from postrisk_mpi.smc.search.importance import Draws, effective_count, relative_variance
from postrisk_mpi.smc.search.regions import Known, Regions, beyond


@dataclass(frozen=True)
class Measured:
    mass: float
    variance: float
    dof: float
    new_mass: float  # the part in regions that the particles had missed
    drawn_share: float  # the part that the draws have measured
    effective_draws: float
    particles: Particles | None  # equally weighted; None if the sampler's own will do
    new_scores: Floats  # of the draws about the new regions, inside them or not
    new_masses: Floats


def measure(regions: Regions, count: int) -> Measured | None:
    """Return the estimate from up to `count` model runs; None if no region was taken up, or none is hit.

    The pilots only chose the regions, and their draws are not used again, so that choice biases nothing.
    """
    space = regions.space
    known = regions.known
    taken = regions.taken
    if not taken:
        return None
    roots = np.sqrt([region.mass for region in taken])  # so that the small ones get enough draws
    densities = [
        replace(region.pilot.densities[0], share=root / roots.sum())
        for region, root in zip(taken, roots, strict=True)
    ]
    count = min(count, space.runs.left, h.MOST_MEASURED_NUMBERS // space.problem.prior.size)
    draws = Draws.make(space, densities, max(count, 1), known.log_unit)
    # A confirmed region that was not taken up is left to the particles, though a draw may stray into it.
    stray = (beyond(regions.confirmed, draws) == 0.0) & (beyond(taken, draws) > 0.0)
    masses = np.where(stray, 0.0, draws.masses)
    if not (drawn := float(masses.sum())) > 0.0:
        return None
    cap = masses.max() * len(masses)
    new = np.array([region.new for region in taken])[draws.sources]
    kept = regions.covered(regions.confirmed) & ~regions.covered(taken)
    if len(kept):
        kept |= draws.weights(regions.points, known.particles.log_likelihood) > cap

    checked = regions.covered([region for region in taken if not region.new]) & ~kept
    known = _calibrated(known, regions.share(checked), float(masses[~new].sum()))
    share = regions.share(kept)
    effective = effective_count(masses)
    mass = drawn + share * known.mass
    counting = (share * (1.0 - share) + 1.0 / known.chains) / known.chains  # the variance of `share`
    terms = [
        (drawn**2 * relative_variance(masses), max(effective / 2.0, 2.0)),
        (drawn**2 * known.unit_variance, h.EVIDENCE_DOF),
        # A part of the particles is as much less precise as it is smaller.
        (known.mass**2 * (share * known.variance + counting), known.dof),
    ]
    variance = sum(term for term, _ in terms) / mass**2
    dof = variance**2 / max(sum((term / mass**2) ** 2 / dof for term, dof in terms), 1e-300)

    # The posterior's particles cost many model runs to move again, so they stay if they are as good.
    replaced = new.any() or len(taken) > 1 or space.goal is not None
    uniform = float(space.runs.streams(1).uniform()[0, 0])
    particles = _mixed(known, kept, draws.values.particles, masses, uniform) if replaced else None
    near = new & (draws.all_weights < h.CURVE_REACH * cap)
    scores = draws.values.margins[near] + (space.goal or 0.0)
    weights = draws.all_weights[near] / len(new)
    return Measured(
        mass, variance, dof, float(masses[new].sum()), drawn / mass, effective, particles, scores, weights
    )


def _calibrated(known: Known, share: float, drawn: float) -> Known:
    """Return `known` with a better mass: draws that measure a `share` of it tell the size of the rest too."""
    if not (share > 0.5 and drawn > 0.0):
        return known
    variance = (1.0 - share + 1.0 / known.chains) / (share * known.chains) + known.unit_variance
    weight = known.variance / (known.variance + variance)
    mass = known.mass * (drawn / (share * known.mass)) ** weight
    # The rest may be another region, with errors of its own, so its variance stays.
    return replace(known, mass=mass)


def _mixed(known: Known, kept: Bools, draws: Particles, drawn: Floats, uniform: float) -> Particles:
    """Return particles and draws, resampled together. The draws are spread over all folds."""
    particles = known.particles[kept]
    masses = np.append(np.full(len(particles), known.mass / max(len(kept), 1)), drawn)
    places = np.append(np.flatnonzero(kept) / max(len(kept), 1), np.linspace(0.0, 1.0, len(drawn)))
    order = np.argsort(places, kind="stable")
    count = sample_size(draws.states.shape[1] + draws.predictions.shape[1])
    return Particles.joined([particles, draws])[order[resampling.systematic(masses[order], count, uniform)]]
