"""Stage two by weighted draws: anchors from the mode to the rarest threshold, and batches of draws.

The first batch stands in for the pilot. The model runs on some of it, and the searches follow. Further
batches are then drawn until the error is reached. All of them count. Below the lowest height, the posterior's
particles take the place of draws.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import pilot, posterior
from postrisk_mpi.smc.guided.comparison import compared, results
from postrisk_mpi.smc.guided.draws import anchoring
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.draws.gauss_newton import Wish
from postrisk_mpi.smc.guided.draws.solving import Proposal, Table, are_even
from postrisk_mpi.smc.guided.guide import SCORE, Guide
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.guided.scales import NormalScores
from postrisk_mpi.smc.guided.search import findings
from postrisk_mpi.smc.guided.state import Draws, GuidedState, Ladder, PathwayFindings
from postrisk_mpi.smc.guided.steps import Steps, chosen_by_size
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.levels import deviations, normal_tail
from postrisk_mpi.smc.particles import Particles, midpoints
from postrisk_mpi.smc.state import Work


def give_up(state: GuidedState) -> GuidedState:
    """Return the state from which the pilot starts. It will make its own searches."""
    return replace(state, step="pilot again", draws=None, findings=None)


def start(steps: Steps, state: GuidedState) -> GuidedState:
    """Keep what the draws, the searches and any later pilot need of the posterior's particles."""
    state, usable = pilot.with_quantity(steps, state)
    mine = state.chains.particles.flat()
    marks = steps.target(state).marks(mine.predictions)
    particles = steps.team.gather(np.column_stack([marks, steps.hazard.score(mine.quantity)]))[usable]
    # Copies without a quantity stand for the runs that have failed.
    failing = state.posterior.failing
    failed = particles[midpoints(len(particles), round(len(particles) * failing / (1.0 - failing)))]
    failed[:, -1] = np.nan
    parents = steps.resampled(state, 1.0 * usable, steps.plan(state).pilot_chains)
    starts = steps.team.gather(steps.copies(mine, parents).particles.states[:, 0])
    mode = state.weighted.mode
    assert mode is not None
    return replace(
        state,
        draws=Draws(mode, particles=np.vstack([particles, failed])),
        pilot=replace(state.pilot, starts=starts, frame=mode.frame, steps=(h.FIRST_ANGLE,)),
    )


def _twin_goal(steps: Steps, state: GuidedState) -> float:
    return state.pilot.pairs.twin_score(max(steps.hazard.goals))


def wish(steps: Steps, state: GuidedState) -> Wish:
    """Return the score of the next anchor. The first lies at the mode."""
    highest = h.ANCHOR_SPACING * len(state.weighted.anchors)
    return Wish(_twin_goal(steps, state), max(highest - h.ANCHOR_SPACING + h.NEAR_ANCHOR, 0.0), highest)


def begin_anchor(steps: Steps, state: GuidedState) -> GuidedState:
    draws = state.weighted
    return anchoring.begin(steps, state, (draws.mode, *draws.anchors)[-1], wish(steps, state))


def anchored(steps: Steps, state: GuidedState, anchor: Anchor | None) -> GuidedState:
    """Go on to the next anchor, or to the first batch."""
    earlier = state.weighted.anchors
    if anchor is None or anchor.score is None:
        return give_up(state)
    if earlier and not (anchor.cost > earlier[-1].cost and anchor.score > (earlier[-1].score or 0.0)):
        return give_up(state)
    state = replace(state, draws=replace(state.weighted, anchors=(*earlier, anchor)))
    if not earlier:
        return state
    has_arrived = _twin_goal(steps, state) < anchor.score + h.NEAR_ANCHOR * anchor.score_spread
    return replace(state, step="weighted draws") if has_arrived or _is_at_limit(steps, state) else state


def _is_at_limit(steps: Steps, state: GuidedState) -> bool:
    height = h.ANCHOR_SPACING * (len(state.weighted.anchors) - 1)
    return height > min(deviations(steps.floor(state)), h.RAREST_BOUND)


def _edges(steps: Steps, state: GuidedState) -> Floats:
    """Return the heights at which the twin expects the thresholds, rising, and within the anchors' range."""
    scale = _scale(state.weighted.anchors)
    edges = Guide(state.pilot.pairs, scale, None).edges(np.unique(steps.hazard.goals))
    return np.minimum(edges, scale.scores[-1] + 2.0 * h.NEAR_ANCHOR)


def _scale(anchors: tuple[Anchor, ...]) -> NormalScores:
    """Return the heights of the scores. An anchor's is its distance from the mode."""
    last = anchors[-1]
    scores = np.array([anchor.score for anchor in anchors], float)
    heights = np.sqrt([2.0 * (anchor.cost - anchors[0].cost) for anchor in anchors])
    return NormalScores(
        np.append(scores, scores[-1] + h.NEAR_ANCHOR * last.score_spread),
        np.append(heights, heights[-1] + h.NEAR_ANCHOR),
    )


def proposal(steps: Steps, state: GuidedState) -> Proposal:
    draws = state.weighted
    streams = steps.streams(None, f"ladder {draws.climbs}")
    return Proposal(steps.target(state), draws.anchors, _scale(draws.anchors), streams)


def _bins(draws: Draws) -> Floats:
    """Return the edges of the bins within which heights are drawn evenly."""
    top = _scale(draws.anchors).scores[-1] + h.HEIGHTS_BEYOND
    return np.arange(draws.lowest, top, h.HEIGHT_BIN)


def _shares(steps: Steps, state: GuidedState, wanted: Floats, least_scatter: float) -> Floats:
    """Return each bin's share of a batch. Some draws lie at all heights, for the curve and for any surprise."""
    from scipy.special import log_ndtr

    scale = _scale(state.weighted.anchors)
    bins = _bins(state.weighted)
    middles = 0.5 * (bins[1:] + bins[:-1])
    shares = h.SPREAD_DRAWS * (middles < scale.scores[-1]) / np.count_nonzero(middles < scale.scores[-1])
    for edge, count in zip(_edges(steps, state), wanted, strict=True):
        width = math.hypot(state.pilot.pairs.scatter(scale, edge), least_scatter)
        logs = 0.5 * (log_ndtr((middles - edge) / width) - h.HEIGHT_FLATTENING * middles**2)
        own = np.exp(logs - logs.max())
        shares += (1.0 - h.SPREAD_DRAWS) * count / wanted.sum() * own / own.sum()
    return shares


def begin_batch(steps: Steps, state: GuidedState) -> GuidedState:
    """Begin the next batch of draws. If there are enough, go on to the model's runs."""
    draws = state.weighted
    if draws.rows is None:
        lowest = float(np.clip(_edges(steps, state)[0] - h.LEVEL_SPACING, h.LOWEST_KNOT, h.TAIL_SCORE))
        state = replace(state, draws=replace(draws, lowest=lowest))
        wanted = np.append(np.full(len(np.unique(steps.hazard.goals)) - 1, 0.5), 1.0)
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
    chains.totals = proposal(steps, state).blank(heights[chains.slots])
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


def below(state: GuidedState) -> tuple[Floats, float]:
    """Return the posterior's particles below the draws, and the log of the model's mass that each has."""
    draws = state.weighted
    particles = draws.particles
    assert particles is not None
    is_below = _scale(draws.anchors)(particles[:, SCORE]) < draws.lowest
    return particles[is_below], state.posterior.log_evidence - math.log(len(particles))


def conclude_batch(steps: Steps, state: GuidedState) -> GuidedState:
    """Add the batch. The pilot's sample is now that of the draws."""
    earlier = state.weighted.rows
    rows = steps.team.gather(state.chains.totals)
    draws = replace(state.weighted, rows=rows if earlier is None else np.vstack([earlier, rows]))
    state = replace(state, draws=draws)
    assert draws.rows is not None
    table = Table.of(draws.rows, steps.target(state).width)
    log_masses = _log_masses(draws, table.heights)
    for edge in _edges(steps, state):
        importance = np.exp(log_masses) * (table.heights > edge)
        if importance.any() and not are_even(table.log_ratios, importance):
            return give_up(state) if earlier is None else replace(state, step="pilot again", draws=None)
    found = sample(steps, state)
    particles, log_mass = below(state)
    log_weights = np.append(np.full(len(particles), log_mass - state.posterior.log_ratio), found.log_weights)
    ladder = Ladder((), (particles[:, None, :-1], found.marks[:, None]), log_weights)
    state = replace(state, pilot=replace(state.pilot, ladder=ladder))
    return replace(state, step="draw checks") if earlier is None else state


def _more_draws(steps: Steps, state: GuidedState) -> Floats:
    """Return how many draws each threshold gets next. That at most doubles those that it has."""
    goals = np.unique(steps.hazard.goals)
    known = pilot.sample(state.pilot.ladder)
    chances = pilot.guide(state).chances(goals, known.marks)
    probabilities = np.maximum(np.einsum("i,ik->k", known.weights, chances), 1e-300)
    mismatch = float(np.mean([one.unevenness for one in state.posterior.runs]))
    inverse_effective = (1.0 + mismatch) * np.einsum("i,ik->k", known.weights**2, chances) / probabilities**2
    # Those for a rarer threshold count for next to nothing at a milder one.
    counts = -np.diff(chances[-len(state.pilot.ladder.traces[-1]) :].sum(axis=0), append=0.0)
    # The heights are spread evenly, so equal weights would leave no error.
    variances = inverse_effective - 1.0 / np.maximum(chances.sum(axis=0), 1.0)
    planned = (steps.context.settings.target_cov or h.DRAWS_ERROR * steps.plan(state).twin_error) ** 2
    allowed = max(planned - state.posterior.evidence_variance, 0.5 * planned)
    factors = np.maximum(variances / allowed, h.EFFECTIVE_DRAWS * inverse_effective)
    wanted = np.where(
        factors > 1.0, np.maximum(counts * np.minimum(factors - 1.0, 1.0), 2 * h.TWIN_VECTOR), 0.0
    )
    wanted[-1] = max(wanted[-1], h.FEWEST_DRAWS - len(state.pilot.ladder.traces[-1]))
    return wanted


def run_model(steps: Steps, state: GuidedState, sizes: Floats, count: int) -> GuidedState:
    """Begin real runs on so many of the solved draws, chosen by size. Only those become particles."""
    drawn = proposal(steps, state)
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


def begin_checks(steps: Steps, state: GuidedState) -> GuidedState:
    count = min(steps.plan(state).share(h.FIRST_ROUND_SHARE), h.FIRST_DRAWS // 2, steps.runs_left(state))
    return run_model(steps, state, np.ones(len(sample(steps, state).numbers)), count)


def conclude_checks(steps: Steps, state: GuidedState) -> GuidedState:
    """Go on to the searches if the model is as the twin has foreseen. If not, climb again with what it says."""
    found = compared(steps, state, results(steps, state))
    draws = state.weighted
    pairs = state.pilot.pairs.with_runs(
        steps.target(state).score(found.outputs), steps.hazard.score(found.quantity)
    )
    runs = (*state.posterior.runs, found.runs)
    expected = _edges(steps, state)[-1]
    state = replace(
        state, pilot=replace(state.pilot, pairs=pairs), posterior=replace(state.posterior, runs=runs)
    )
    scale = _scale(draws.anchors)
    goal = max(steps.hazard.goals)
    if pairs.scatter(scale) > h.WORST_LEARNED_SCATTER:
        return give_up(state)
    is_reached = pilot.has_reached(state, goal)
    is_placed = is_reached and abs(_edges(steps, state)[-1] - expected) < h.NEAR_ANCHOR
    needs_correction = not draws.climbs and posterior.mismatch(found.runs) > h.WORTHWHILE_MISMATCH
    if is_placed and not needs_correction:
        is_rare = pilot.distance(state, goal) > h.TAIL_SCORE
        seeded = PathwayFindings(_planes(steps, state)) if is_rare else None
        return replace(state, step="descents" if is_rare else "weighted draws", findings=seeded)
    # Only the pilot can bound a threshold that is out of reach.
    if draws.climbs + 1 == h.MOST_CLIMBS or (_is_at_limit(steps, state) and not is_reached):
        return give_up(state)
    aim = posterior.corrected(steps, state.aim, runs) if needs_correction else state.aim
    return replace(
        state,
        step="anchor",
        aim=aim,
        draws=Draws(draws.mode, particles=draws.particles, climbs=draws.climbs + 1),
    )


def _anchor_of(state: GuidedState, goal: float) -> Anchor:
    twin_score = state.pilot.pairs.twin_score(goal)
    return min(state.weighted.anchors[1:], key=lambda one: abs((one.score or 0.0) - twin_score))


def _planes(steps: Steps, state: GuidedState) -> tuple[Plane, ...]:
    """Return the anchors' pathway as a plane for each threshold, so that the search passes over it."""
    normal = findings.normal(steps, state)
    planes = []
    for goal in findings.rare_goals(steps, state):
        anchor = _anchor_of(state, goal)
        gradient = times(anchor.slopes[-1:], anchor.frame.functionals)[0]
        functional = gradient / math.sqrt(np.sum(gradient * normal.covariance_times(gradient[None])[0]))
        distance = pilot.distance(state, goal)
        origin = float(np.sum(functional * normal.centre))
        planes.append(Plane("followed", functional, origin, float(goal), distance, distance))
    return tuple(planes)


def _covers(steps: Steps, state: GuidedState, plane: Plane) -> bool:
    """Return whether the draws reach a pathway's likeliest point, or that pathway is negligible."""
    if normal_tail(plane.distance) < h.NEGLIGIBLE_PATHWAY * findings.probability(state, plane.goal):
        return True
    normal = findings.normal(steps, state)
    across = plane.functional[None]
    step = across * plane.edge / np.sum(across * normal.covariance_times(across))
    point = normal.centre + normal.covariance_times(step)
    dual = normal.frame.gradients(normal.frame.mean[None]) + normal.prior_duals(step)
    within = times(point, _anchor_of(state, plane.goal).frame.functionals.T)
    return bool(np.sum(point * dual) - np.sum(within**2) < h.COVERED_DISTANCE**2)


def after_descents(steps: Steps, state: GuidedState) -> GuidedState:
    """Give up if the search on the twin has found a pathway of which the draws know nothing."""
    assert state.findings is not None
    planes = state.findings.planes
    own = len(findings.rare_goals(steps, state))
    if not all(_covers(steps, state, plane) for plane in planes[own:]):
        return give_up(state)
    return replace(state, findings=replace(state.findings, planes=planes[:own]))
