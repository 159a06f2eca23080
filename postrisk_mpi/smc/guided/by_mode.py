"""A posterior with several modes: a guided run within each mode's territory, and the weighted mean of those.

A mode's run tempers from its normal approximation and not from the prior. That way is short, so its evidence
is precise, and the evidences weigh the modes. Every function is collective.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as plain
from postrisk_mpi.smc.estimates import pool, warnings, ways
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import recording
from postrisk_mpi.smc.guided.state import GuidedState, ModeResult, Modes, Posterior, Tail
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.particles import Chains, Particles, gathered_sample
from postrisk_mpi.smc.records import CodedWarning, Point
from postrisk_mpi.smc.state import Work


def _modes(state: GuidedState) -> Modes:
    assert state.modes is not None
    return state.modes


def next_mode(steps: Steps, state: GuidedState) -> GuidedState:
    """Put the present mode's result aside, and return the state at the start of the next one's run."""
    modes = _modes(state)
    if state.posterior.reached:
        modes = replace(modes, results=(*modes.results, _result(steps, state)), posterior=None)
    number = len(modes.results)
    history = replace(state.history, warnings=())
    fresh = GuidedState(history=history, steps_put_off=state.steps_put_off, chains=state.chains)
    least = h.NEGLIGIBLE_PATHWAY * (_rarest_so_far(steps, modes) if steps.problem.hazard else 1.0)
    if number == len(modes.found) or math.exp(modes.found[number].log_weight) < least:
        return replace(fresh, step="pool posterior", modes=modes)

    # The first mode leaves half of the work to the others, which share what is left.
    runs, gradients = steps.spent(fresh)
    whole = steps.whole_plan
    parts = len(modes.found) - number if number else 2
    modes = replace(
        modes,
        spent_before=(runs, gradients),
        runs=(whole.runs - runs) // parts,
        gradients=(whole.gradients - gradients) // parts if steps.twin.is_model else whole.gradients,
        floor=least / math.exp(modes.found[number].log_weight) if steps.problem.hazard else 0.0,
    )
    aim = Aim(start=modes.found[number].frame, territories=modes.territories, territory=number)
    return replace(fresh, aim=aim, modes=modes)


def _result(steps: Steps, state: GuidedState) -> ModeResult:
    posterior = _modes(state).posterior
    assert posterior is not None
    outcome = replace(recording.outcome_so_far(steps, state), finished=True, history=(), rank_seconds=())
    hazardous = None
    if state.tail.hazard_level is not None:
        hazardous = gathered_sample(steps.team, state.chains.particles.flat())[1]
    return ModeResult(outcome, state.posterior.evidence_variance, posterior, hazardous)


def _rarest_so_far(steps: Steps, modes: Modes) -> float:
    """Return the part of the rarest threshold's probability that the finished modes have given."""
    rarest = int(np.argmax(steps.hazard.goals))
    pairs = zip(modes.found, modes.results, strict=False)
    return sum(math.exp(mode.log_weight) * _probability(result, rarest) for mode, result in pairs)


def _probability(result: ModeResult, threshold: int) -> float:
    point = result.outcome.hazards[threshold]
    return math.exp(point.log_probability) if point else 0.0


def _weights(modes: Modes) -> tuple[Floats, float]:
    """Return the modes' shares of the posterior, and the log evidence."""
    logs = np.array([result.outcome.log_evidence for result in modes.results])
    total = float(np.logaddexp.reduce(logs))
    return np.exp(logs - total), total


def _mixed(steps: Steps, state: GuidedState, parts: list[Particles], shares: Floats) -> GuidedState:
    """Begin a step without model runs, whose particles are drawn from each part by its share."""
    weights = np.concatenate(
        [np.full(len(part), share / len(part)) for part, share in zip(parts, shares, strict=True)]
    )
    parents = steps.resampled(state, weights, len(weights))
    own = steps.team.share(len(parents))
    chains = Chains.fresh(Particles.joined(parts)[parents[own]][:, None].copy(), own.start)
    chains.ticks[:] = 1
    return replace(state, chains=chains, work=Work())


def pool_posterior(steps: Steps, state: GuidedState) -> GuidedState:
    modes = _modes(state)
    weights, log_evidence = _weights(modes)
    state = replace(state, posterior=Posterior(log_evidence, reached=True))
    state = _mixed(steps, state, [result.posterior for result in modes.results], weights)
    raised = warnings.fit_warnings(steps.team, steps.problem, state.chains.particles)
    heaviest = modes.results[int(weights.argmax())].outcome
    # Modes far out on either side have a mean that looks usual. A minor mode alone may well lie far out.
    of_heaviest = (warnings.PRIOR_CONFLICT, warnings.FEW_POSTERIOR_RUNS)
    raised += tuple(one for one in of_heaviest if one in heaviest.warnings and one not in raised)
    raised += (warnings.MANY_MODES,) * (len(modes.found) > h.MANY_MODES)
    diagnostics = heaviest.diagnostics | {"modes": float(len(weights))}
    return replace(state, history=replace(state.history, warnings=raised), diagnostics=diagnostics)


def pool_hazards(steps: Steps, state: GuidedState) -> GuidedState:
    modes = _modes(state)
    results = modes.results
    hazard = steps.hazard
    weights = _weights(modes)[0]
    mean = pool.average([result.outcome for result in results], np.maximum(weights, 1e-300).tolist())
    shares = [_shares(modes, threshold) for threshold in range(len(hazard.goals))]
    points = tuple(_point(modes, number, point) for number, point in enumerate(mean.hazards) if point)
    raised = state.history.warnings + _warnings(modes, points, shares)
    state = replace(
        state,
        tail=Tail(curve=mean.curve, hazards=points, failing=mean.failing),
        rules_out=tuple((weights @ [result.outcome.rules_out for result in results]).tolist()),
        history=replace(state.history, warnings=tuple(dict.fromkeys(raised))),
    )
    levels = [result.outcome.hazard_level for result in results]
    if all(level is None for level in levels):
        return _mixed(steps, state, [result.posterior for result in results], weights)
    goal = max(hazard.sign * level for level in levels if level is not None)
    rows = [row for row, level in enumerate(levels) if level == hazard.level(goal)]
    parts = [particles for row in rows if (particles := results[row].hazardous) is not None]
    state = _mixed(steps, state, parts, shares[hazard.goals.index(goal)][rows] + 1e-300)
    numbers, sample = gathered_sample(steps.team, state.chains.particles.flat())
    found_ways = steps.team.once(lambda: ways.describe(sample, numbers))
    return replace(state, tail=replace(state.tail, hazard_level=hazard.level(goal), ways=found_ways))


def _shares(modes: Modes, threshold: int) -> Floats:
    """Return each mode's share of a threshold's probability; of the posterior, if that is 0."""
    weights = _weights(modes)[0]
    parts = weights * [_probability(result, threshold) for result in modes.results]
    return parts / parts.sum() if parts.any() else weights


def _point(modes: Modes, threshold: int, mean: Point) -> Point:
    """Return the modes' mean with the error of their weights, or with the mean of their bounds."""
    weights = _weights(modes)[0]
    if mean.log_probability == -math.inf:
        bounds = [
            point.upper_bound if (point := result.outcome.hazards[threshold]) else 1.0
            for result in modes.results
        ]
        return replace(mean, upper_bound=float(weights @ np.array(bounds, float)))
    variances = [result.evidence_variance for result in modes.results]
    of_weights = float(np.square(_shares(modes, threshold) - weights) @ variances)
    return replace(mean, variance=mean.variance + of_weights)


def _warnings(modes: Modes, points: tuple[Point, ...], shares: list[Floats]) -> tuple[CodedWarning, ...]:
    """Return the warnings of the modes that matter to a probability, and any about a way that was missed."""
    raised: list[CodedWarning] = []
    for result, share in zip(modes.results, np.max(shares, axis=0), strict=True):
        for warning in result.outcome.warnings:
            matters = share > plain.ROUGH_SHARE or warning.code == warnings.UNMEASURED_WAY.code
            if matters and warning not in (
                warnings.MISFIT,
                warnings.PRIOR_CONFLICT,
                warnings.TWIN_NEVER_REACHED,
            ):
                raised.append(warning)
    if any(point.log_probability == -math.inf for point in points):
        raised.append(warnings.TWIN_NEVER_REACHED)
    return tuple(raised)
