"""What a guided run reports: a record for each step, and its outcome."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import counts
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import diagnosis, pilot
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.guide import PROGRESS, SCORE
from postrisk_mpi.smc.guided.search import findings
from postrisk_mpi.smc.guided.state import GuidedState, Posterior, Tail
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.records import Milestone, Outcome, Record, StageName
from postrisk_mpi.smc.state import Work


def _autocorrelation(trace: Floats) -> float:
    """The rank correlation of the chains' progress over half of their length."""
    ranks = np.searchsorted(np.sort(trace.ravel()), trace).astype(float)
    half = max(ranks.shape[1] // 2, 1)
    if ranks.shape[1] < 2 or not ranks.var():
        return 1.0
    return float(1.0 - 0.5 * np.square(ranks[:, half:] - ranks[:, :-half]).mean() / ranks.var())


def _position(steps: Steps, before: GuidedState, after: GuidedState) -> tuple[float, float, float]:
    """The model's quantity at the middle of a level, a guess at its log probability, and the mixing."""
    from scipy.special import log_ndtr

    hazard = steps.problem.hazard
    plan = after.tail.design
    if hazard is None or before.step not in ("pilot", "level") or after.moves.retries:
        return math.nan, 0.0, 0.0
    trace = after.tail.traces[-1] if plan else after.pilot.ladder.traces[-1]
    scale = plan.score_scale if plan else pilot.sample(after.pilot.ladder).score_scale
    middle = float(np.median(trace[..., SCORE]))
    real = after.pilot.pairs.likely_real_score(middle)
    log_probability = float(log_ndtr(-scale(np.array([middle]))[0]))
    return hazard.level(real), log_probability, _autocorrelation(trace[..., PROGRESS])


def is_finished(steps: Steps, state: GuidedState) -> bool:
    ends_at_posterior = steps.problem.hazard is None and state.modes is None
    return state.step == "done" or (ends_at_posterior and state.posterior.reached)


def _share_done(steps: Steps, state: GuidedState) -> float:
    if is_finished(steps, state):
        return 1.0
    records = state.history.records
    share = 0.4 * len(records) / (len(records) + 15)
    if state.draws:
        share = min(len(records) / h.STEPS_WITH_DRAWS, 0.9)
    elif plan := state.tail.design:
        share = 0.4 + 0.29 * (len(state.tail.traces) + len(state.tail.runs)) / len(plan.runs)
    if modes := state.modes:
        share = min((len(modes.results) + share) / len(modes.found), 0.99)
    return max([share, *(record.progress for record in records[-1:] if record.progress < 1.0)])


def record(steps: Steps, stage: StageName, before: GuidedState, after: GuidedState, work: Work) -> Record:
    """Return the record of the step that led from `before` to `after`."""
    if stage == "risk" and after.moves.retries:  # the walk is made again, so it is no level of the estimate
        stage = "pilot"
    used = counts.evaluations(work.counts)
    rate = counts.acceptance(work.counts, "hamiltonian")
    particles = int(steps.team.add(len(after.chains.particles.flat())))
    level, log_probability, autocorrelation = _position(steps, before, after)
    milestone: Milestone | None = None
    ends_stage_one = ("pool posterior",) if after.modes else ("posterior runs", "quantities")
    if after.posterior.reached and before.step in ends_stage_one:
        milestone = "posterior"
    elif after.step == "done" and after.tail.hazard_level is not None:
        milestone = "hazard"
        level = after.tail.hazard_level
    if stage == "model":
        particles = work.counts.get("single", 0)
    elif stage == "draws":
        particles = int(steps.team.add(len(before.chains)))
    index = 1 + sum(earlier.stage == stage for earlier in before.history.records)
    return Record(
        stage=stage,
        index=len(after.tail.traces) if stage == "risk" else index,
        exponent=before.aim.exponent,
        level=level,
        log_evidence=after.posterior.log_evidence,
        log_probability=log_probability,
        particles=particles,
        ess=1.0 if rate is None else before.moves.ess,
        resampled=rate is not None,
        acceptance=math.nan if rate is None else rate,
        step_size=math.nan if rate is None else before.moves.step,
        moved=math.nan,
        ancestors=0,
        forward=used.forward,
        quantity=used.quantity,
        failed=used.failed,
        progress=_share_done(steps, after),
        milestone=milestone,
        seconds=work.seconds,
        steps=0 if rate is None else before.moves.count,
        autocorrelation=autocorrelation,
        score_autocorrelation=autocorrelation,
        twin=used.twin,
    )


def outcome(steps: Steps, state: GuidedState) -> Outcome:
    """Return what the repeat has found so far. One mode of several says nothing about the whole."""
    if state.modes is not None and state.step != "done":
        history = replace(state.history, warnings=())
        state = replace(state, tail=Tail(), posterior=Posterior(), history=history)
    found = outcome_so_far(steps, state)
    wanted = steps.context.settings.target_cov
    if wanted and any(point and point.variance > wanted**2 for point in found.hazards):
        missed = warnings.TARGET_MISSED_WITH_TWIN.followed_by(diagnosis.more_work(steps))
        return replace(found, warnings=(*found.warnings, missed))
    return found


def outcome_so_far(steps: Steps, state: GuidedState) -> Outcome:
    """Return what the state holds, which may be of one mode."""
    found = state.tail
    hazard = steps.problem.hazard
    goals = hazard.goals if hazard else ()
    has_evidence = steps.problem.simulator.likelihood is not None and state.posterior.reached
    return Outcome(
        finished=is_finished(steps, state),
        hazards=found.hazards or (None,) * len(goals),
        curve=found.curve,
        log_evidence=state.posterior.log_evidence if has_evidence else None,
        evaluations=counts.evaluations(
            counts.added(state.history.counts, state.work.counts if state.work else {})
        ),
        history=state.history.records,
        warnings=state.history.warnings,
        hazard_level=found.hazard_level,
        diagnostics=state.diagnostics,
        rules_out=state.rules_out or tuple(findings.rules_out_for(state, goal) for goal in goals),
        failing=found.failing,
        ways=found.ways,
        rank_seconds=state.history.rank_seconds,
    )
