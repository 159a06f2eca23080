"""What a guided run reports: a record for each step, and its outcome."""

import math

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import counts
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import diagnosis, pilot, tail
from postrisk_mpi.smc.guided.state import GuidedState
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
    middle = float(np.median(trace[..., 1]))
    real = after.pilot.pairs.likely_real_score(middle)
    log_probability = float(log_ndtr(-scale(np.array([middle]))[0]))
    return hazard.level(real), log_probability, _autocorrelation(trace[..., 0])


def is_finished(steps: Steps, state: GuidedState) -> bool:
    return state.step == "done" or (steps.problem.hazard is None and state.posterior.reached)


def _share_done(steps: Steps, state: GuidedState) -> float:
    if is_finished(steps, state):
        return 1.0
    if plan := state.tail.design:
        return 0.4 + 0.3 * (len(state.tail.traces) + len(state.tail.runs)) / len(plan.runs)
    return 0.4 * len(state.history.records) / (len(state.history.records) + 15)


def record(steps: Steps, stage: StageName, before: GuidedState, after: GuidedState, work: Work) -> Record:
    """Return the record of the step that led from `before` to `after`."""
    if stage == "risk" and after.moves.retries:  # the walk is made again, so it is no level of the estimate
        stage = "pilot"
    used = counts.evaluations(work.counts)
    rate = counts.acceptance(work.counts, "hamiltonian")
    particles = int(steps.team.add(len(after.chains.particles.flat())))
    level, log_probability, autocorrelation = _position(steps, before, after)
    milestone: Milestone | None = None
    if after.posterior.reached and before.step in ("posterior runs", "quantities"):
        milestone = "posterior"
    elif after.tail.hazard_level is not None:
        milestone = "hazard"
        level = after.tail.hazard_level
    if stage == "model" and before.chosen is not None:
        particles = int(np.count_nonzero(before.chosen))
    return Record(
        stage=stage,
        index=1 + sum(one.stage == stage for one in before.history.records),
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
    found = state.tail
    hazard = steps.problem.hazard
    wanted = steps.context.settings.target_cov
    goals = hazard.goals if hazard else ()
    texts = state.history.warnings
    if wanted and any(point.variance > wanted**2 for point in found.hazards):
        texts += (warnings.TARGET_MISSED_WITH_TWIN.followed_by(diagnosis.more_work(steps)),)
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
        warnings=texts,
        hazard_level=found.hazard_level,
        diagnostics=state.diagnostics,
        rules_out=(tail.upper_bound(state),) * len(goals),
        failing=found.failing,
        ways=found.ways,
        rank_seconds=state.history.rank_seconds,
    )
