"""Warnings for when a probability or its error bar should not be believed.

A warning is stored with its code, which never changes. Its words may.

A remedy must work for every run that can get the warning. So it names only keys that such a run accepts, and
says "in a new folder" unless the run's own folder takes the change.
"""

import math
import re

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.counts import commonest_causes
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.particles import Particles, gathered_sample
from postrisk_mpi.smc.problem import Prior, Problem
from postrisk_mpi.smc.records import CodedWarning, Ending, Evaluations, Record
from postrisk_mpi.smc.state import State

_LARGER_BUDGET = "a larger sampler.budget in a new folder"
_LONGER_CHAINS = (
    f"Use {_LARGER_BUDGET}. If the case sets the steps, raise them too, and if it sets the move, leave that "
    "to the program."
)
_WITHOUT_TWIN = "a run in a new folder, with sampler.twin = false and no twin_budget"

FEW_ANCESTORS = CodedWarning(
    "few-ancestors",
    "Few ancestors survive: the hazard particles descend from fewer than five of the particles that "
    "entered the tail, so the error bar of a single run may be too narrow. Use --repeats 5 or more.",
)
STUCK = CodedWarning(
    "chains-stuck",
    "The chains did not move: at some levels more than half of them stayed where they began. The "
    f"probability and its error bar may both be wrong. {_LONGER_CHAINS}",
)
SLOW = CodedWarning(
    "chains-slow",
    "The chains mix slowly: at the later levels they ended close to where they began. The probability cannot "
    f"be believed, and may be too low by orders of magnitude, whatever its error bar says. {_LONGER_CHAINS}",
)
MISFIT = CodedWarning(
    "misfit",
    "The model cannot fit the data: the posterior particles miss the observations by more than their "
    "errors allow. Check the model, the units and the stds. The probability rests on a posterior that does "
    "not explain the data.",
)
PRIOR_CONFLICT = CodedWarning(
    "prior-conflict",
    "The data conflict with the prior: the model fits them only with parameters that the prior all but "
    "rules out. Check the prior, the units and the stds.",
)
DISAGREEMENT = CodedWarning(
    "estimates-disagree",
    "Two ways of estimating the probability, through the levels and by bridge sampling, disagree by more "
    f"than their errors allow. The second is reported. Use more --repeats, or {_LARGER_BUDGET}.",
)
UNMEASURED_WAY = CodedWarning(
    "unmeasured-way",
    "The search found a way to the hazard that the levels seem to have missed, and could not measure it. The "
    f"probability may leave that way out, and be too low by orders of magnitude. Use {_LARGER_BUDGET}; with "
    f"over {h.LARGEST_FOLLOWED:,} unknowns, use fewer.",
)
UNMEASURED_WAY_WITH_TWIN = CodedWarning(
    "unmeasured-way",
    "The search found a way to the hazard that the twin lacks, and could not measure it. The probability may "
    "leave that way out, and be too low by orders of magnitude. Raise sampler.budget, and see what `postrisk "
    "check` says that the twin approximates.",
)
UNEXPLAINED_HIT = CodedWarning(
    "unexplained-hit",
    "In the search, the model reached the hazard on an extreme parameter set, by a way that the run could "
    "not follow. That way may be too rare to matter. If not, the probability is too low. Use more --repeats, "
    "or a larger sampler.budget.",
)
MANY_MODES = CodedWarning(
    "many-modes",
    "The posterior has so many separate modes that the search may have missed some. The probability leaves "
    "those out, and is too low if the hazard lies in one. Use --repeats 5 or more, and see whether they "
    "agree.",
)
ROUGH_REGION = CodedWarning(
    "rough-region",
    "The search found a region that it could measure only roughly. The probability includes it, and may be "
    f"too low or too high by more than its error bar says. Use more --repeats, or {_LARGER_BUDGET}.",
)
FAILS_NEARBY = CodedWarning(
    "fails-nearby",
    "The search found parameter sets for which the model fails, and they seem likelier than the hazard. If "
    "they are hazardous, the probability is that with failures counted as hazardous. Find out why it fails.",
)
ROUGH = CodedWarning(
    "rough",
    f"The relative error is above {h.ROUGH_COV:.0%}: the probability is an order of magnitude at best. Use "
    "more --repeats.",
)
UNCONVERGED = CodedWarning(
    "unconverged",
    "The chains have not converged: R-hat is above 1.1. The probability cannot be believed. Raise "
    "mcmc.steps or use `postrisk run`, in a new folder.",
)
NO_HITS = CodedWarning(
    "no-hits",
    "No sample reached the hazard. It counts as 0, with an upper bound. `postrisk run`, in a new folder, "
    "reaches rarer events.",
)
TARGET_MISSED = CodedWarning(
    "target-missed", "The run stopped at its limit of model runs before reaching sampler.target_cov."
)
TARGET_MISSED_WITH_TWIN = CodedWarning("target-missed", "The run has not reached sampler.target_cov.")
FEW_POSTERIOR_RUNS = CodedWarning(
    "few-posterior-runs",
    "The twin fits the data differently from the model, so a few model runs carry the posterior, and its "
    f"maps and its evidence are rough. Use {_LARGER_BUDGET}.",
)
FEW_HAZARD_RUNS = CodedWarning(
    "few-hazard-runs",
    "A few model runs carry the probability, because the twin is a poor guide or the budget is small. It may "
    "be too low by more than its error bar says. Raise sampler.budget.",
)
SLOW_TWIN = CodedWarning(
    "twin-slow",
    "The chains on the twin mix slowly: at several levels they ended close to where they began. The "
    "probability may be wrong by more than its error bar says. Use more --repeats.",
)
STIFF_TWIN = CodedWarning(
    "twin-stiff",
    "The model is far from linear in the uncertain inputs, so the chains on the twin take very short steps. "
    "The error bar of a single repeat can then be too small. Use --repeats 5 or more.",
)
TWIN_FAILS = CodedWarning(
    "twin-fails",
    "The twin gave no result for many parameter sets near the posterior or the hazard, as where an input "
    "leaves its physical range. They were left out, so the probability is too low if the model works there "
    f"and they are hazardous. Narrow the prior, or compare with {_WITHOUT_TWIN}.",
)
TWIN_LACKS_PATHWAY = CodedWarning(
    "twin-lacks-pathway",
    "On some states the model came much closer to the hazard than the twin foresaw. The twin may lack a "
    "pathway, and the probability may then be too low. See what `postrisk check` says that it approximates, "
    f"and compare with {_WITHOUT_TWIN}.",
)
MODEL_JUMPS = CodedWarning(
    "model-jumps",
    "Near the hazard the model often fits the data far worse than the twin, as when a well's cell goes dry "
    "and the well stops. Such parameter sets do not count, which lowers the probability. If the cell dries "
    "only because the solver overshoots, use a milder threshold, or MODFLOW's Newton formulation in a new "
    "folder.",
)
TWIN_NEVER_REACHED = CodedWarning(
    "twin-never-reached",
    "The model reached a threshold on none of the states that the twin led to. It counts as 0, with an upper "
    "bound. Either it is impossible or rarer than risk.floor, or the budget is too small, or the twin lacks "
    f"what leads there: see `postrisk check`, or compare with {_WITHOUT_TWIN}.",
)
ENDINGS: dict[Ending, CodedWarning] = {
    "died": CodedWarning(
        "particles-died",
        "All particles died at a fixed level, and such a run counts as probability 0. In a new folder, use "
        "more particles, or closer or adaptive levels.",
    ),
    "floor": CodedWarning(
        "below-floor",
        "No particle reached the hazard before the probability fell below risk.floor. It is impossible or "
        "rarer than that: it counts as 0, with an upper bound.",
    ),
    "plateau": CodedWarning(
        "plateau",
        "No particle reached the hazard: the quantity of interest has the same value for every particle, and "
        "a search found no way off that plateau. It counts as 0, with an upper bound. A quantity that keeps "
        "changing, such as a breakthrough time with a longer horizon, would tell more.",
    ),
    "budget": CodedWarning(
        "budget-spent",
        "sampler.budget ran out before any particle reached the hazard. It counts as 0, but only its upper "
        f"bound is known. Unless the hazard is impossible, use {_LARGER_BUDGET}.",
    ),
}


def without_twin(reason: str) -> CodedWarning:
    return CodedWarning(
        "twin-given-up",
        f"The twin was given up, because {reason}. The rest of the budget went to the sampler without a "
        "twin.",
    )


def runs_failed(runs: Evaluations) -> CodedWarning:
    tried = runs.runs - runs.search  # the search's failures are not counted either
    return CodedWarning(
        "runs-failed",
        f"{runs.failed} model runs failed, {100 * runs.failed / tried:.3g} % of the {tried:,} parameter sets "
        f"({commonest_causes(runs.failures)}). They were left out, not taken as safe, so the result holds "
        "among the parameter sets for which the model works. If the failed sets are the more hazardous, as "
        "when solvers give up on the most conductive fields, the probability is biased low, and may be as "
        "high as that with failures counted as hazardous; if they are the safer ones, it is biased slightly "
        "high.",
    )


def in_repeats(warning: CodedWarning, times: int, repeats: int) -> CodedWarning:
    """Return the warning with the number of repeats that gave it."""
    return CodedWarning(warning.code, f"In {times} of {repeats} repeats: {warning}")


def repeats_said(warning: str) -> str:
    """Return the words that `in_repeats` has put before a warning, or ""."""
    words = re.match(r"In \d+ of \d+ repeats: ", warning)
    return words[0] if words else ""


def fit_warnings(team: Team, problem: Problem, chains: Particles) -> tuple[CodedWarning, ...]:
    """Collective: do the posterior particles explain the data, with parameters that the prior allows?"""
    likelihood = problem.simulator.likelihood
    particles = chains.flat()
    if likelihood is None:
        return ()
    typical = np.median(team.gather(particles.log_likelihood))
    warnings = [MISFIT] if typical < team.once(lambda: likelihood.poorest_fit) else []
    states = gathered_sample(team, particles)[1].states
    if team.once(lambda: _is_far_out(problem.prior, states) or _has_extreme_component(problem.prior, states)):
        warnings.append(PRIOR_CONFLICT)
    return tuple(warnings)


def is_improbable(squares: float, terms: int) -> bool:
    """Return whether a sum of so many squared standard normal values is larger than chance allows."""
    from scipy.special import chdtrc

    return terms > 0 and bool(chdtrc(terms, squares) < h.CONFLICT_CHANCE)


def _is_far_out(prior: Prior, states: Floats) -> bool:
    return prior.white and is_improbable(float(np.median(squares(states))), prior.size)


def _has_extreme_component(prior: Prior, states: Floats) -> bool:
    """Return whether the data have driven a component further than chance would drive any of so many.

    The sum of squares would not show one such component among thousands.
    """
    from scipy.special import ndtr

    means = states.mean(axis=0)
    spreads = prior.draw(Streams.of(range(h.SMALLEST_SAMPLE), "spreads")).std(axis=0) + 1e-300
    # Those spreads are rough, so the likeliest components get their exact ones. The scalars come last.
    ranked = np.argsort(-np.abs(means) / spreads, kind="stable")
    columns = np.union1d(ranked[: h.SMALLEST_SAMPLE], np.arange(prior.size)[-h.SMALLEST_SAMPLE :])
    units = np.zeros((len(columns), prior.size))
    units[np.arange(len(columns)), columns] = 1.0
    variances = (prior.covariance_times(units) * units).sum(axis=1)
    farthest = (np.abs(means[columns]) / np.sqrt(variances + 1e-300)).max()
    return bool(2.0 * prior.size * ndtr(-farthest) < h.CONFLICT_CHANCE)


def _e_foldings(autocorrelations: list[float]) -> float:
    """How many times some levels have cut the chains' correlation with their start by a factor of e."""
    return sum(-math.log(min(max(value, h.LEAST_CORRELATION), 1.0)) for value in autocorrelations)


def _tempering_outran_chains(moves: list[Record]) -> bool:
    """Whether the later exponents all together have hardly renewed the particles."""
    values = [record.autocorrelation for record in moves if record.stage == "posterior"]
    return len(values) >= 6 and _e_foldings(values[len(values) // 2 :]) < h.SLOW_TEMPERING


def _levels_outran_chains(moves: list[Record]) -> bool:
    """Whether the later levels have cut off the quantity's tail faster than the chains could refill it."""
    levels = [record for record in moves if record.stage == "risk"]
    depth = -levels[-1].log_probability if levels else 0.0
    if depth < 2.0:
        return False
    later = [record for record in levels if record.log_probability < -0.5 * depth]
    quantity = _e_foldings([record.score_autocorrelation for record in later]) / (0.5 * depth)
    state = _e_foldings([record.autocorrelation for record in later]) / (0.5 * depth)
    return quantity < h.SLOW_QUANTITY or (quantity < h.FAST_QUANTITY and state < h.SLOW_STATE)


def _moves_that_count(state: State) -> list[Record]:
    """The steps whose moves feed an estimate: not the last, nor those that the search's draws replace."""
    records = [record for record in state.history.records if record.stage != "search"]
    search = state.search
    drawn = [one.drawn_share > h.MOSTLY_DRAWN for one in search.thresholds]
    replaced = {"risk"} if drawn and all(drawn) else set()
    if replaced and search.drawn_evidence > h.MOSTLY_DRAWN:
        replaced.add("posterior")
    moves = records[:-1] if state.ending else records
    return [record for record in moves if not math.isnan(record.acceptance) and record.stage not in replaced]


def _bridged(records: tuple[Record, ...]) -> bool:
    """Whether the last estimate, and so its error bar, is that of a bridge."""
    return records[-1].stage == "bridge" and records[-1].log_probability != records[-2].log_probability


def run_warnings(state: State) -> list[CodedWarning]:
    records = state.history.records
    ending = state.ending
    moves = _moves_that_count(state)
    warnings = [ENDINGS[ending]] if ending and ending in ENDINGS else []
    if sum(record.moved < h.STUCK_MOVED for record in moves) > h.STUCK_LEVELS * len(moves):
        warnings.append(STUCK)
    elif _tempering_outran_chains(moves) or _levels_outran_chains(moves):
        warnings.append(SLOW)
    if ending == "reached" and records[-1].ancestors <= h.FEWEST_FAMILIES and not _bridged(records):
        warnings.append(FEW_ANCESTORS)
    return warnings
