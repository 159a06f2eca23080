"""The search at a threshold: other pathways to the hazard, and any region in which the model fails."""

import contextlib
import math
from dataclasses import dataclass, replace

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import warnings, ways
from postrisk_mpi.smc.search.measuring import measure
from postrisk_mpi.smc.search.plan import SearchFindings, SearchPlan, final_estimate, warnings_about
from postrisk_mpi.smc.search.regions import Known, Regions
from postrisk_mpi.smc.search.runs import OutOfRuns, SearchModel, Widened
from postrisk_mpi.smc.search.space import Failures, Space
from postrisk_mpi.smc.search.survey import Survey, scale_for
from postrisk_mpi.smc.state import Mode


@dataclass(frozen=True)
class Threshold:
    goal: float  # its score
    modes: tuple[Mode, ...]  # none without data
    curved: bool  # the posterior is far from normal, even about one mode
    usual_score: float  # that most of the posterior does not exceed
    working: Floats | None  # a state near the hazard at which the model works, if failures are to be measured


def find(runs: SearchModel, known: Known, plan: SearchPlan, threshold: Threshold) -> SearchFindings:
    """Return what wide draws show at a threshold, and a new probability if the search could measure it."""
    space = Space(runs, threshold.goal)
    goal = threshold.goal
    if (count := min(plan.draws, 2 * runs.left // 3)) < h.FEWEST_DRAWS:
        return SearchFindings()
    thorough = _can_be_thorough(runs, plan, threshold)
    wide = _wide_draws(runs, threshold, known.mass, count)
    drawn = [(draws, runs.outputs(draws, goal), share) for draws, share in wide]
    surveys = [Survey.of(space, *draws) for draws in drawn]
    regions = Regions(space, known, h.LEAST_WAY_SHARE, plan.bridged)
    for survey in surveys:
        survey.join_to_particles(known.particles)
    groups, patience = (ways.separate(known.particles), plan.patience) if thorough else ([], 0)
    with runs.holding_back(h.MEASURING_SHARE):
        regions.explore(surveys, groups, patience)
    unmeasured = any(_is_unmeasured(survey, regions.mass, threshold.usual_score) for survey in surveys)

    failing = None
    measured = None
    if threshold.working is not None:
        failures = Failures(runs, goal, threshold.working)
        surveys_of_failures = [Survey.of(failures, *draws) for draws in drawn]
        failing = _failing(failures, surveys_of_failures, known, plan, regions.mass)
    if thorough or regions.taken:
        with contextlib.suppress(OutOfRuns):
            measured = final_estimate(regions, plan, runs.left)
    if unmeasured or (measured is None and any(region.new for region in regions.taken)):
        return SearchFindings(measured, failing=failing, warnings=(warnings.UNMEASURED_WAY,))
    return SearchFindings(
        measured, rules_out=_rules_out(surveys, regions), failing=failing, warnings=warnings_about(measured)
    )


def _rules_out(surveys: list[Survey], regions: Regions) -> float:
    """Return the most that a missed pathway can have, given unexplained hits and regions passed over."""
    if (hazard := regions.space.problem.hazard) and hazard.kind == "between":
        return 1.0  # every pathway is then a window, and wide draws can all miss it
    return min(sum(survey.rules_out() for survey in surveys) + regions.passed_over, 1.0)


def _can_be_thorough(runs: SearchModel, plan: SearchPlan, threshold: Threshold) -> bool:
    """Return whether to check the particles' own regions too, and not only hits that point to a new way.

    Pilots are poor where the posterior is curved, and those of a small search take much from a good bridge.
    """
    poor_bridge = (plan.bridge_variance or math.inf) > 1.0 / (h.GOOD_PILOT * runs.left)
    return (runs.pilot == h.PILOT_DRAWS or poor_bridge) and not threshold.curved


def _wide_draws(
    runs: SearchModel, threshold: Threshold, probability: float, count: int
) -> list[tuple[Widened, float]]:
    """Return draws about each mode that can matter, with its share. Half of the draws go by these shares."""
    least = h.LEAST_WAY_SHARE * probability
    wide = []
    modes: list[tuple[float, Floats | None]] = [
        (mode.share, mode.sample) for mode in threshold.modes if mode.share > least
    ]
    for share, sample in modes or [(1.0, None)]:
        number = max(int(0.5 * count * (share + 1.0 / max(len(modes), 1))), 1)
        scale = scale_for(probability / share, number)
        wide.append((Widened(sample, scale, number, runs.streams(1)), share))
    return wide


def _is_unmeasured(survey: Survey, probability: float, usual_score: float) -> bool:
    """Return whether the hits that were not followed show a way that the levels cannot have seen."""
    if not survey.is_telling(probability):
        return False
    return survey.minor or survey.could_matter(survey.unsignalled(usual_score), probability)


def _failing(
    space: Failures, surveys: list[Survey], known: Known, plan: SearchPlan, hazard: float
) -> float | None:
    """Return the probability that the model fails, if that can matter beside the hazard's."""
    surveys = [survey for survey in surveys if survey.could_matter(len(survey.hits), hazard)]
    nothing = replace(known, particles=known.particles[:0], mass=0.0)
    regions = Regions(space, nothing, h.LEAST_WAY_SHARE, bridged=False)
    with contextlib.suppress(OutOfRuns), space.runs.holding_back(0.5):  # for the hazard itself
        with space.runs.holding_back(h.MEASURING_SHARE):
            regions.explore(surveys, (), plan.patience)
        measured = measure(regions, plan.draws)
        if measured and measured.effective_draws >= h.ROUGH_DRAWS:
            return min(measured.mass, 1.0)
    # Failures so common that the posterior's own runs would have shown them come from the widening alone.
    rough = sum(survey.as_half_space(survey.share_of(len(survey.hits))) for survey in surveys)
    return rough if 0.0 < rough < h.WIDENED_FAILURES else None
