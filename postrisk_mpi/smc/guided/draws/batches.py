"""Batches of weighted draws on the ladder.

The first batch stands in for the pilot: the model runs on some of it, and the searches follow. Further
batches are drawn until the planned error is reached. All of them count. Below the lowest height, the
posterior's particles take the place of draws.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot
from postrisk_mpi.smc.guided.draws import ladder
from postrisk_mpi.smc.guided.draws.solving import Table, are_even
from postrisk_mpi.smc.guided.guide import SCORE
from postrisk_mpi.smc.guided.state import Draws, GuidedState, Ladder
from postrisk_mpi.smc.guided.steps import Steps, chosen_by_size
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.state import Work


def _bins(draws: Draws) -> Floats:
    """Return the edges of the bins within which heights are drawn evenly."""
    top = ladder.height_scale(draws.anchors).scores[-1] + h.HEIGHTS_BEYOND
    return np.arange(draws.lowest, top, h.HEIGHT_BIN)


def _shares(steps: Steps, state: GuidedState, wanted: Floats, least_scatter: float) -> Floats:
    """Return each bin's share of a batch. `wanted` holds those of the thresholds, up to a factor."""
    from scipy.special import log_ndtr

    scale = ladder.height_scale(state.weighted.anchors)
    bins = _bins(state.weighted)
    middles = 0.5 * (bins[1:] + bins[:-1])
    shares = h.SPREAD_DRAWS * (middles < scale.scores[-1]) / np.count_nonzero(middles < scale.scores[-1])
    for edge, count in zip(ladder.edges(steps, state), wanted, strict=True):
        width = math.hypot(state.pilot.pairs.scatter(scale, edge), least_scatter)
        logs = 0.5 * (log_ndtr((middles - edge) / width) - h.HEIGHT_FLATTENING * middles**2)
        own = np.exp(logs - logs.max())
        shares += (1.0 - h.SPREAD_DRAWS) * count / wanted.sum() * own / own.sum()
    return shares


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin the next batch of draws. If there are enough, go on to the model's runs."""
    draws = state.weighted
    if draws.rows is None:
        lowest = float(
            np.clip(ladder.edges(steps, state).min() - h.LEVEL_SPACING, h.LOWEST_KNOT, h.TAIL_SCORE)
        )
        state = replace(state, draws=replace(draws, lowest=lowest))
        wanted = np.append(np.full(len(ladder.goals(steps, state)) - 1, 0.5), 1.0)
        count = h.FIRST_DRAWS
    else:
        wanted = _more_draws(steps, state)
        count = math.ceil(wanted.sum() / (1.0 - h.SPREAD_DRAWS) / h.TWIN_VECTOR) * h.TWIN_VECTOR
    if not count:
        return replace(state, step="draw runs")
    if steps.spent(state)[1] + count * len(draws.anchors[-1].weights) > steps.plan(state).gradients:
        return replace(state, step="pilot again", draws=None)

    draws = state.weighted
    shares = _shares(steps, state, wanted, h.LEAST_SCATTER if draws.rows is None else h.HEIGHT_BIN)
    places = (np.arange(count) + steps.streams(state, "heights").uniform(count)[0]) / count
    heights = np.interp(places, np.append(0.0, np.cumsum(shares)), _bins(draws))
    chains = steps.chains_without_states(state, count)
    chains.totals = ladder.proposal(steps, state).blank(heights[chains.slots])
    expected = count * shares + (0.0 if draws.expected is None else draws.expected)
    return replace(state, draws=replace(draws, expected=expected), chains=chains, chosen=None, work=Work())


class Sample(NamedTuple):
    """The draws that were solved, with their weights in the twin's posterior, which is not normalised."""

    numbers: Ints
    marks: Floats
    log_weights: Floats


def _log_masses(draws: Draws, heights: Floats) -> Floats:
    """Return the standard normal's probability that each draw stands for."""
    assert draws.expected is not None
    bins = np.clip(np.searchsorted(_bins(draws), heights) - 1, 0, len(draws.expected) - 1)
    return -0.5 * heights**2 - np.log(math.sqrt(2.0 * math.pi) * draws.expected[bins] / h.HEIGHT_BIN)


def sample(steps: Steps, state: GuidedState) -> Sample:
    draws = state.weighted
    target = steps.target(state)
    assert draws.rows is not None
    table = Table.of(draws.rows, target.width)
    numbers = np.flatnonzero(np.isfinite(table.log_ratios))
    log_weights = table.log_ratios + _log_masses(draws, table.heights)
    return Sample(numbers, target.marks(table.outputs[numbers]), log_weights[numbers])


def of_posterior(state: GuidedState) -> tuple[Floats, Bools, float]:
    """Return the posterior's particles, which of them lie below the draws, and the log weight of each."""
    draws = state.weighted
    particles = draws.particles
    assert particles is not None
    is_below = ladder.height_scale(draws.anchors)(particles[:, SCORE]) < draws.lowest
    twin_evidence = state.posterior.log_evidence - state.posterior.log_ratio
    return particles, is_below, twin_evidence - math.log(len(particles))


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """Add the batch. The pilot's sample is now that of the draws."""
    earlier = state.weighted.rows
    rows = steps.team.gather(state.chains.totals)
    draws = replace(state.weighted, rows=rows if earlier is None else np.vstack([earlier, rows]))
    state = replace(state, draws=draws)
    assert draws.rows is not None
    table = Table.of(draws.rows, steps.target(state).width)
    log_masses = _log_masses(draws, table.heights)
    for edge in ladder.edges(steps, state):
        importance = np.exp(log_masses) * (table.heights > edge)
        if importance.any() and not are_even(table.log_ratios, importance):
            return (
                ladder.give_up(state) if earlier is None else replace(state, step="pilot again", draws=None)
            )
    found = sample(steps, state)
    particles, is_below, log_weight = of_posterior(state)
    log_weights = np.append(np.full(is_below.sum(), log_weight), found.log_weights)
    known = Ladder((), (particles[is_below, None, :-1], found.marks[:, None]), log_weights)
    state = replace(state, pilot=replace(state.pilot, ladder=known))
    return replace(state, step="draw checks") if earlier is None else state


def _more_draws(steps: Steps, state: GuidedState) -> Floats:
    """Return how many draws each threshold gets next. That at most doubles those that it has."""
    goals = ladder.goals(steps, state)
    known = pilot.sample(state.pilot.ladder)
    chances = pilot.guide(state).chances(goals, known.marks)
    probabilities = np.maximum(np.einsum("i,ik->k", known.weights, chances), 1e-300)
    mismatch = float(np.mean([one.unevenness for one in state.posterior.runs]))
    inverse_effective = (1.0 + mismatch) * np.einsum("i,ik->k", known.weights**2, chances) / probabilities**2
    # Those for a rarer threshold count for next to nothing at a milder one.
    counts = -np.diff(chances[-len(state.pilot.ladder.traces[-1]) :].sum(axis=0), append=0.0)
    # The heights are spread evenly, so equal weights would leave no error. The error bar shows only a part of
    # that gain, and a target must be seen to be met.
    target = steps.context.settings.target_cov
    variances = inverse_effective - (0.0 if target else 1.0 / np.maximum(chances.sum(axis=0), 1.0))
    planned = (target or h.DRAWS_ERROR * steps.plan(state).twin_error) ** 2
    allowed = max(planned - state.posterior.evidence_variance, 0.5 * planned)
    is_exact = mismatch + state.pilot.pairs.scatter(known.score_scale) < h.EXACT_TWIN
    factors = np.maximum(variances / allowed, h.EFFECTIVE_DRAWS[not is_exact] * inverse_effective)
    wanted = np.where(
        factors > 1.0, np.maximum(counts * np.minimum(factors - 1.0, 1.0), 2 * h.TWIN_VECTOR), 0.0
    )
    wanted[-1] = max(wanted[-1], h.FEWEST_DRAWS - len(state.pilot.ladder.traces[-1]))
    return wanted


def run_model(steps: Steps, state: GuidedState, sizes: Floats, count: int) -> GuidedState:
    """Begin real runs on so many of the solved draws, chosen by size. Only those become particles."""
    drawn = ladder.proposal(steps, state)
    rows = state.weighted.rows
    assert rows is not None
    chosen = chosen_by_size(sizes, count, steps.streams(state, "choose"))
    numbers = sample(steps, state).numbers[chosen > 0.0]
    own = numbers[steps.team.share(len(numbers))]
    mine = Particles.blank((len(own),), steps.problem.prior.size, drawn.target.width)
    mine.states[:] = drawn.states(rows, own)
    mine.predictions[:] = Table.of(rows, drawn.target.width).outputs[own]
    state = replace(state, draws=replace(state.weighted, chosen=chosen))
    return steps.begin_runs(state, state.step, mine, chosen[chosen > 0.0])
