"""Stage one of a guided run: temper on the twin, compare with the model, and correct the twin.

After a correction, tempering leads on from the old twin's posterior to the new one's, which keeps the
evidence. The last round of real runs, weighted by the ratio of the likelihoods, is the model's posterior.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import learning
from postrisk_mpi.smc.guided.comparison import Compared, compared, results
from postrisk_mpi.smc.guided.correction import correction_functionals, fit_correction
from postrisk_mpi.smc.guided.estimate import effective_number, log_sum
from postrisk_mpi.smc.guided.plan import TwinUnfit
from postrisk_mpi.smc.guided.state import Differences, GuidedState
from postrisk_mpi.smc.guided.steps import Steps, equivalent_moves
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.particles import gathered_sample
from postrisk_mpi.smc.settings import PosteriorSettings
from postrisk_mpi.smc.tempering import next_exponent


def mismatch(runs: Differences) -> float:
    """The variance of the log weights. The share of the runs that is effective is about exp(-variance)."""
    return float(runs.log_ratios.var()) if len(runs.log_ratios) else math.inf


def corrected(steps: Steps, aim: Aim, runs: tuple[Differences, ...]) -> Aim:
    errors = steps.twin.errors
    assert errors is not None
    coordinates = np.vstack([r.coordinates for r in runs])
    differences = np.vstack([r.differences for r in runs])
    known = [r.predictions for r in runs if r.predictions is not None]
    predictions = np.vstack(known) if len(known) == len(runs) else np.zeros_like(differences)
    correction = steps.team.once(lambda: fit_correction(errors, coordinates, predictions, differences))
    return replace(aim, correction=correction)


def round_size(steps: Steps, state: GuidedState) -> int:
    if state.training:
        return learning.round_size(steps, state)
    if state.posterior.last_round:
        return min(
            steps.runs_left(state), int(h.USUAL_RUNS * math.exp(min(state.posterior.mismatches[-1], 3)))
        )
    first = not state.posterior.mismatches and steps.twin.errors is not None
    plan = steps.plan(state)
    if first:
        return plan.share(h.FIRST_ROUND_SHARE)
    return max(plan.share(h.ROUND_SHARE), int(h.ROUND_SHARE * plan.runs) if state.draws else 0)


def temper(steps: Steps, state: GuidedState) -> GuidedState:
    """Raise the exponent as far as the particles can follow, and begin their moves."""
    aim = state.aim
    target = steps.target(state)
    particles = state.chains.particles.flat()
    coordinates = target.coordinates(particles.states)
    with np.errstate(all="ignore"):
        gains = target.log_likelihood(aim.correction, particles.predictions, coordinates)
        if aim.from_posterior:
            gains = gains - target.log_likelihood(aim.earlier, particles.predictions, coordinates)
        if aim.start is not None:
            gains = gains - aim.start.log_ratio(particles.states)[0]
    gains[~target.within_territory(particles.states)] = np.nan
    gains = steps.team.gather(gains)
    working = np.isfinite(gains)
    if 2 * working.sum() < len(gains):
        raise TwinUnfit("it gives no result for most draws from the prior")
    gains = gains[working]
    equal = np.full(working.sum(), -math.log(working.sum()))
    settings = PosteriorSettings(cess=h.TWIN_CESS)
    new = 1.0 if aim.exponent == 1.0 else next_exponent(Team.alone(), settings, aim.exponent, equal, gains)
    log_weights = equal + (new - aim.exponent) * gains
    weights = np.zeros(len(working))
    weights[working] = np.exp(log_weights - log_weights.max())
    chains = steps.plan(state).pilot_chains
    unevenness = len(weights) / effective_number(weights) - 1.0
    posterior = replace(
        state.posterior,
        log_evidence=state.posterior.log_evidence + float(log_sum(log_weights, 0)),
        evidence_variance=state.posterior.evidence_variance + unevenness / chains,
    )
    aim = replace(aim, exponent=new)
    if new == 1.0:
        aim = replace(aim, from_posterior=False, earlier=None, start=None)
    moves = equivalent_moves(state, h.TEMPERING_MOVES)
    if new == 1.0:
        states = equivalent_moves(state, h.MOVES_PER_RUN) * round_size(steps, state)
        moves = max(equivalent_moves(state, h.PILOT_MOVES), math.ceil(states / chains))
    return steps.walk(replace(state, aim=aim, posterior=posterior), "temper", weights, chains, moves)


def run_model(steps: Steps, state: GuidedState) -> GuidedState:
    frame = state.moves.frame
    if state.aim.functionals is None and frame is not None:
        functionals = steps.team.once(lambda: correction_functionals(steps.problem.prior, frame))
        correction = state.aim.correction
        if correction is not None:  # a learned twin has been widened, without any slopes
            correction = replace(correction, slopes=np.zeros((len(functionals), len(correction.offset))))
        state = replace(state, aim=replace(state.aim, functionals=functionals, correction=correction))
    begun = steps.run_model_evenly(state, "posterior runs", round_size(steps, state))
    if (
        state.draws and state.chosen is not None
    ):  # these are the last round's draws, and their runs still hold
        done = state.chosen[begun.chains.slots] > 0.0
        begun.chains.totals[done] = state.chains.totals[done]
        begun.chains.ticks[done] = 1
    return begun


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """After a round of real runs: correct the twin and go on, or take the runs for the posterior."""
    found = compared(steps, state, results(steps, state))
    old = state.posterior
    if len(found.runs.log_ratios) < h.FEWEST_RUNS // 2:
        raise TwinUnfit("the model fails, or cannot fit the data at all, where the twin fits them")
    mismatches = (*old.mismatches, mismatch(found.runs))
    new = replace(old, mismatches=mismatches, runs=(*old.runs[-1:], found.runs))
    state = replace(state, step="weighted draws" if state.draws else "temper", posterior=new)
    first = len(mismatches) == 1
    gaining = len(mismatches) < h.MOST_ROUNDS and (first or mismatches[-1] < h.ROUND_GAIN * mismatches[-2])
    if mismatches[-1] > h.HARMLESS_MISMATCH and gaining and not old.last_round:
        # The first round's states can be far from the model's posterior, so they serve only once.
        aim = corrected(steps, state.aim, new.runs[-1:] if len(mismatches) == 2 else new.runs)
        if state.draws:
            return replace(state, step="anchor", aim=aim)
        return replace(
            state, aim=replace(aim, exponent=0.0, from_posterior=True, earlier=state.aim.correction)
        )
    if first and steps.twin.errors is not None:
        return replace(state, step="posterior runs") if state.draws else state
    log_weights = _twin_log_weights(state, found) + found.log_ratios
    weights = np.exp(log_weights - log_weights.max())
    too_far = steps.problem.learner is not None and mismatches[-1] > h.WORST_LEARNED_MISMATCH
    if too_far or effective_number(weights) < h.FEWEST_EFFECTIVE_RUNS:
        raise TwinUnfit("its fit to the data differs too much from the model's, even after corrections")
    if steps.problem.hazard is None and not old.last_round:
        return replace(state, posterior=replace(new, last_round=True))
    return _finish(steps, state, found, weights)


def _twin_log_weights(state: GuidedState, found: Compared) -> Floats:
    """Return those of the states that the model has run on, in the twin's posterior."""
    log_weights = state.posterior.log_weights
    return (
        np.zeros(len(found.numbers))
        if log_weights is None
        else log_weights[found.numbers] - log_weights.max()
    )


def _finish(steps: Steps, state: GuidedState, found: Compared, weights: Floats) -> GuidedState:
    in_twin = _twin_log_weights(state, found)
    working = np.isfinite(found.log_ratios)
    log_ratio = float(log_sum((in_twin + found.log_ratios)[working], 0) - log_sum(in_twin[working], 0))
    of_ratios = 1.0 / effective_number(weights) - 1.0 / effective_number(np.exp(in_twin))
    posterior = replace(
        state.posterior,
        log_evidence=state.posterior.log_evidence + log_ratio,
        reached=True,
        runs=(found.runs,),
        effective_runs=effective_number(weights),
        evidence_variance=state.posterior.evidence_variance + max(of_ratios, 0.0),
        log_weights=None,
        log_ratio=log_ratio,
        failing=float(np.average(~working, weights=np.exp(in_twin))),
    )
    frame = state.moves.frame
    state = steps.real_particles(state, weights, len(weights))
    texts = warnings.fit_warnings(steps.team, steps.problem, state.chains.particles)
    # The data act along the frame's directions. With sound data, each mean there is at most standard normal.
    if frame and warnings.is_improbable(float(np.square(frame.mean).sum()), len(frame.mean)):
        texts = tuple(dict.fromkeys((*texts, warnings.PRIOR_CONFLICT)))
    texts += (warnings.FEW_POSTERIOR_RUNS,) * (posterior.effective_runs < min(h.ROUGH_RUNS, len(weights) / 2))
    diagnostics = state.diagnostics | {"twin_mismatch": math.sqrt(posterior.mismatches[-1])}
    history = replace(state.history, warnings=texts)
    state = replace(state, step="pilot", posterior=posterior, history=history, diagnostics=diagnostics)
    if state.modes is None:
        return state
    modes = replace(state.modes, posterior=gathered_sample(steps.team, state.chains.particles.flat())[1])
    return replace(state, step="pilot" if steps.problem.hazard else "next mode", modes=modes)
