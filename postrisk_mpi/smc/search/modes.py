"""The search after stage one: the modes that the particles are in, and any that wide prior draws find.

A mode with a fair share of the posterior enters the evidence and the particles. A minor one is only noted,
since it may still hold the hazard.
"""

import contextlib

import numpy as np

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import ways
from postrisk_mpi.smc.particles import Particles, sample_size
from postrisk_mpi.smc.search.plan import SearchFindings, SearchPlan, final_estimate, warnings_about
from postrisk_mpi.smc.search.regions import Known, Regions
from postrisk_mpi.smc.search.runs import OutOfRuns, SearchModel, Widened
from postrisk_mpi.smc.search.space import Space
from postrisk_mpi.smc.search.survey import Survey
from postrisk_mpi.smc.state import Mode


def find(runs: SearchModel, known: Known, plan: SearchPlan) -> SearchFindings:
    """Return the modes of the posterior, and a new evidence if the search could measure it."""
    space = Space(runs, None)
    regions = Regions(space, known, h.LEAST_MODE_SHARE, plan.bridged)
    measured = None
    if regions.affordable:
        draws = Widened(None, h.PRIOR_SCALE, min(plan.draws, runs.left // 4), runs.streams(1))
        survey = Survey.of(space, draws, runs.outputs(draws, None), 1.0)
        survey.join_to_particles(known.particles)
        if plan.bridged or runs.pilot < h.PILOT_DRAWS:  # the modes that the particles are in need no check
            survey.unfollowed &= survey.unexplained
        with runs.holding_back(h.MEASURING_SHARE):
            regions.explore([survey], () if plan.bridged else ways.separate(known.particles), plan.patience)
        with contextlib.suppress(OutOfRuns):
            measured = final_estimate(regions, plan, h.EVIDENCE_DRAWS * plan.draws)
    particles = measured.particles if measured and measured.particles else known.particles
    return SearchFindings(
        measured, _modes(regions, particles), regions.curved, warnings=warnings_about(measured)
    )


def _modes(regions: Regions, particles: Particles) -> tuple[Mode, ...]:
    space = regions.space
    groups = _by_mode(regions, particles)
    count = min(h.MODE_SAMPLE, sample_size(space.problem.prior.size))
    total = sum(map(len, groups))
    modes = [Mode(len(group) / total, group.thinned(count).states) for group in groups]
    for region in sorted(regions.minor, key=lambda region: -region.mass)[: h.MOST_MINOR_MODES]:
        (density,) = region.pilot.densities
        offsets = density.frame.scaled(space.runs.streams(count).normal(len(density.centre)))
        modes.append(Mode(region.mass / regions.mass, space.states(density.centre + offsets)))
    return tuple(modes)


def _by_mode(regions: Regions, particles: Particles) -> list[Particles]:
    """Return each mode's particles. Pilots can tell modes apart that are too close for a gap to show."""
    pilots = [region.pilot for region in regions.confirmed + regions.taken]
    if len(pilots) > 1:
        points = regions.space.coordinates(particles.states)
        covered = np.array([pilot.covers(points, particles.log_likelihood) for pilot in pilots])
        if np.mean(covered.sum(axis=0) == 1) > h.MOSTLY_DRAWN:
            return [particles[rows] for rows in covered if rows.sum() > h.FEWEST_POINTS]
    return [particles[rows] for rows in ways.separate(particles)]
