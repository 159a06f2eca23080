"""The two searches: for other modes of the posterior, and for other ways to a threshold."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import warnings, ways
from postrisk_mpi.smc.particles import Particles, sample_size
from postrisk_mpi.smc.search.measuring import Measured, measure
from postrisk_mpi.smc.search.regions import Known, Regions
from postrisk_mpi.smc.search.runs import OutOfRuns, Runs, Widened
from postrisk_mpi.smc.search.space import Failures, Space
from postrisk_mpi.smc.search.survey import Survey, scale_for
from postrisk_mpi.smc.state import Mode


@dataclass(frozen=True)
class Plan:
    """Model runs, within those that the search may use in all."""

    draws: int
    patience: int  # for hits that lead to nothing new
    bridge_variance: float | None  # that bridge sampling promises, if it can follow

    @property
    def bridged(self) -> bool:
        return self.bridge_variance is not None


@dataclass(frozen=True)
class Findings:
    measured: Measured | None = None  # None: the sampler's estimate stands
    modes: tuple[Mode, ...] = ()
    curved: bool = False  # the posterior is far from normal, even about one mode
    rules_out: float = 1.0
    failing: float | None = None  # the probability that the model fails
    warnings: tuple[str, ...] = ()


def _most_hits(runs: Runs, draws: int) -> int:
    return max(
        min(
            h.MOST_HITS,
            sample_size(runs.problem.prior.size),
            max(draws // h.DRAWS_PER_HIT, min(draws // 3, h.KNOWN_POINTS)),
        ),
        1,
    )


def _thinned(particles: Particles, count: int) -> Particles:
    count = min(count, len(particles))
    return particles[np.arange(count) * len(particles) // max(count, 1)]


def _measure(regions: Regions, plan: Plan, most: int) -> Measured | None:
    """Use all runs, unless a bridge can do better. Its mixture covers new regions only with few unknowns."""
    to_beat = math.inf if regions.taken or plan.bridge_variance is None else plan.bridge_variance
    small = regions.space.problem.prior.size <= h.FULL_RANK
    if not regions.take_up_confirmed(to_beat) and plan.bridged and small:
        most = min(int(h.SHARE_BEFORE_BRIDGE * regions.space.runs.left), most)
    return measure(regions, most)


def find_modes(runs: Runs, known: Known, plan: Plan) -> Findings:
    """The posterior's modes: those that the particles are in, and any that wide draws from the prior find."""
    space, size = Space(runs, None), runs.problem.prior.size
    regions = Regions(space, known, h.LEAST_MODE_SHARE, plan.bridged)
    curved = False
    measured, count = None, min(h.MODE_SAMPLE, sample_size(size))
    if regions.affordable:
        draws = Widened(None, h.PRIOR_SCALE, min(plan.draws, runs.left // 4), runs.streams(1))
        survey = Survey.of(space, draws, runs.outputs(draws, None), 1.0, _most_hits(runs, len(draws)))
        survey.join_to_particles(_thinned(known.particles, h.KNOWN_POINTS))
        if plan.bridged or runs.pilot < h.PILOT_DRAWS:  # the modes that the particles are in need no check
            survey.unfollowed &= survey.unexplained
        with runs.holding_back(h.MEASURING_SHARE):
            groups = () if plan.bridged else ways.separate(known.particles)
            regions.explore([survey], groups, plan.patience)
        curved = regions.is_curved
        with contextlib.suppress(OutOfRuns):
            measured = _measure(regions, plan, h.EVIDENCE_DRAWS * plan.draws)
    clusters = _known_modes(
        regions, measured.particles if measured and measured.particles else known.particles
    )
    total = sum(map(len, clusters))
    modes = [Mode(len(cluster) / total, _thinned(cluster, count).states) for cluster in clusters]
    for region in sorted(regions.minor, key=lambda region: -region.mass)[: h.MOST_MINOR_MODES]:
        (density,) = region.pilot.densities
        offsets = density.frame.scaled(runs.streams(count).normal(len(density.centre)))
        modes.append(Mode(region.mass / regions.mass, space.states(density.centre + offsets)))
    return Findings(measured, tuple(modes), curved, warnings=_rough(measured))


def _known_modes(regions: Regions, particles: Particles) -> list[Particles]:
    """The particles of each mode. Two modes can be too close for a gap to show, and still be known apart."""
    found = [region.pilot for region in regions.confirmed + regions.taken]
    if len(found) > 1:
        points = regions.space.coordinates(particles.states)
        covered = np.array([pilot.covers(points, particles.log_likelihood) for pilot in found])
        if np.mean(covered.sum(axis=0) == 1) > h.MOSTLY_DRAWN:
            return [particles[rows] for rows in covered if rows.sum() > h.FEWEST_IN_GROUP]
    return [particles[rows] for rows in ways.separate(particles)]


def _rough(measured: Measured | None) -> tuple[str, ...]:
    matters = measured is not None and measured.drawn_share > h.ROUGH_SHARE
    return (
        (warnings.ROUGH_REGION,) if measured and matters and measured.effective_draws < h.ROUGH_DRAWS else ()
    )


@dataclass(frozen=True)
class Threshold:
    goal: float  # its score
    modes: tuple[Mode, ...]  # none without data
    curved: bool
    usual_score: float  # that most of the posterior does not exceed
    working: Floats | None  # a state near the hazard at which the model works, if failures are to be measured


def _wide_draws(
    runs: Runs, threshold: Threshold, probability: float, count: int
) -> list[tuple[float, Widened]]:
    """For each mode that can matter: its share of the posterior, and draws about it."""
    modes = [mode for mode in threshold.modes if mode.share > h.LEAST_WAY_SHARE * probability]
    samples: list[tuple[float, Floats | None]] = [(mode.share, mode.sample) for mode in modes] or [
        (1.0, None)
    ]
    found = []
    for share, sample in samples:
        number = max(int(0.5 * count * (share + 1.0 / len(samples))), 1)
        found.append(
            (share, Widened(sample, scale_for(probability / share, number), number, runs.streams(1)))
        )
    return found


def find_ways(runs: Runs, known: Known, plan: Plan, threshold: Threshold) -> Findings:
    space, goal = Space(runs, threshold.goal), threshold.goal
    count, allowed = min(plan.draws, 2 * runs.left // 3), runs.left
    if count < h.FEWEST_DRAWS:
        return Findings()
    drawn = [
        (share, draws, runs.outputs(draws, goal))
        for share, draws in _wide_draws(runs, threshold, known.mass, count)
    ]

    def surveys_of(space: Space) -> list[Survey]:
        return [
            Survey.of(space, one, outputs, share, _most_hits(runs, len(one))) for share, one, outputs in drawn
        ]

    # Where pilots will be poor, or would take much from a good bridge, only telling hits are followed.
    cheap = runs.pilot == h.PILOT_DRAWS or (plan.bridge_variance or math.inf) > 1.0 / (h.GOOD_PILOT * allowed)
    thorough = cheap and not threshold.curved
    surveys, regions = surveys_of(space), Regions(space, known, h.LEAST_WAY_SHARE, plan.bridged)
    for survey in surveys:
        survey.minor = survey.share <= h.CONFIRMED_SHARE
        survey.join_to_particles(_thinned(known.particles, h.KNOWN_POINTS))
    with runs.holding_back(h.MEASURING_SHARE):
        regions.explore(surveys, ways.separate(known.particles) * thorough, plan.patience * thorough)
    unmeasured = any(_is_unmeasured(survey, regions.mass, threshold.usual_score) for survey in surveys)
    failing, measured = None, None
    with contextlib.suppress(OutOfRuns):
        if threshold.working is not None:
            failures = Failures(runs, goal, threshold.working)
            failing = _failing(failures, surveys_of(failures), known, plan, regions.mass)
    with contextlib.suppress(OutOfRuns):
        measured = _measure(regions, plan, runs.left) if thorough or regions.taken else None
    unmeasured |= measured is None and any(region.new for region in regions.taken)
    texts = (*_rough(measured), *(warnings.UNMEASURED_WAY,) * unmeasured)
    rules_out = min(sum(survey.rules_out() for survey in surveys), 1.0)
    return Findings(measured, rules_out=rules_out, failing=failing, warnings=texts)


def _is_unmeasured(survey: Survey, probability: float, usual_score: float) -> bool:
    """Whether the hits that were not followed show a way that the levels cannot have seen."""
    if not survey.is_telling(probability):
        return False
    return survey.minor or survey.could_matter(survey.unsignalled(usual_score), probability)


def _failing(space: Failures, surveys: list[Survey], known: Known, plan: Plan, hazard: float) -> float | None:
    """The probability that the model fails, if it can matter beside the hazard's and can be measured."""
    surveys = [survey for survey in surveys if survey.could_matter(len(survey.hits), hazard)]
    nothing = replace(known, particles=known.particles[:0], mass=0.0)
    regions = Regions(space, nothing, h.LEAST_WAY_SHARE, bridged=False)
    with space.runs.holding_back(0.5):  # for the hazard itself
        with space.runs.holding_back(h.MEASURING_SHARE):
            regions.explore(surveys, (), plan.patience)
        measured = measure(regions, plan.draws)
    usable = measured and measured.effective_draws >= h.ROUGH_DRAWS and math.isfinite(measured.mass)
    return min(measured.mass, 1.0) if measured and usable else None
