"""Stage one by weighted draws. The model's runs on them, and any correction, are `guided/posterior.py`."""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided import posterior
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.draws.gauss_newton import Searches, starting_at
from postrisk_mpi.smc.guided.draws.solving import Proposal, Table, are_even
from postrisk_mpi.smc.guided.estimate import effective_number, log_sum
from postrisk_mpi.smc.guided.frame import dots
from postrisk_mpi.smc.guided.search.normal import broad_directions, duals_within, wide_draws
from postrisk_mpi.smc.guided.state import GuidedState, Moves, StepName
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.kernels.base import squares, times
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.state import Work


def give_up(steps: Steps, state: GuidedState) -> GuidedState:
    """Return the state from which tempering starts."""
    aim = Aim(0.0 if steps.twin.errors else 1.0)
    return GuidedState(history=state.history, steps_put_off=state.steps_put_off, aim=aim, chains=state.chains)


def anchored(steps: Steps, state: GuidedState, anchor: Anchor | None) -> GuidedState:
    if anchor is None:
        return give_up(steps, state)
    is_first = steps.twin.errors is not None and state.weighted.mode is None
    step: StepName = "other modes" if is_first else "weighted draws"
    return replace(state, step=step, draws=replace(state.weighted, mode=anchor))


def _mode(state: GuidedState) -> Anchor:
    assert state.weighted.mode is not None
    return state.weighted.mode


def begin_search(steps: Steps, state: GuidedState) -> GuidedState:
    """The starts come in opposite pairs. They lie further out in the directions that the data depend on."""
    prior = steps.problem.prior
    frame = _mode(state).frame
    broad = steps.team.once(lambda: broad_directions(prior, frame))
    share = steps.team.share(h.MODE_STARTS[0])
    pairs, sides = np.divmod(np.arange(share.start, share.stop), 2)
    streams = steps.streams(state, "starts").of_slots(pairs)
    further = h.FURTHER_SPREAD * streams.child("further").normal(len(frame.mean))
    starts = (1 - 2 * sides[:, None]) * (wide_draws(prior, streams) + times(further, frame.directions))
    duals = duals_within(broad, starts)
    return replace(state, chains=starting_at(prior.covariance_times(duals), duals, share.start), work=Work())


def conclude_search(steps: Steps, state: GuidedState) -> GuidedState:
    """Give up if most starts have not settled, or if one has come to another place that may matter."""
    mode = _mode(state)
    frame = mode.frame
    searches = Searches.of(state.chains.totals)
    states = state.chains.particles.states[:, 0]
    within = times(states, frame.functionals.T)
    distances = (
        dots(states, searches.duals) - squares(within) + squares((within - frame.mean) / frame.variances**0.5)
    )
    matters = searches.costs < mode.cost - math.log(h.LEAST_MODE_WEIGHT)
    is_other = matters & (distances > 2.0 * h.BARRIER)
    others, settled = steps.team.add([is_other.sum(), np.sum(searches.lengths <= h.SETTLED_STEP)])
    if others or 2 * settled < h.MODE_STARTS[0]:
        return give_up(steps, state)
    return replace(state, step="weighted draws")


def proposal(steps: Steps, state: GuidedState) -> Proposal:
    return Proposal(steps.target(state), (_mode(state),), None, steps.streams(state, "draws"))


def begin(steps: Steps, state: GuidedState) -> GuidedState:
    count = posterior.round_size(steps, state) if state.posterior.last_round else 0
    count = max(min(count, steps.whole_plan.most_states), steps.whole_plan.posterior_draws)
    chains = steps.chains_without_states(state, count)
    chains.totals = proposal(steps, state).blank(np.zeros(len(chains)))
    return replace(state, chains=chains, chosen=None, work=Work())


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """Make the solved draws the particles."""
    drawn = proposal(steps, state)
    rows = steps.team.gather(state.chains.totals)
    table = Table.of(rows, drawn.target.width)
    if not are_even(table.log_ratios, np.ones(len(rows))):
        return give_up(steps, state)
    numbers = np.flatnonzero(np.isfinite(table.log_ratios))
    log_weights = table.log_ratios[numbers]
    share = steps.team.share(len(numbers))
    particles = Particles.blank((share.stop - share.start, 1), steps.problem.prior.size, drawn.target.width)
    particles.states[:, 0] = drawn.states(rows, numbers[share])
    particles.predictions[:, 0] = table.outputs[numbers[share]]
    effective = effective_number(np.exp(log_weights - log_weights.max()))
    found = replace(
        state.posterior,
        log_evidence=float(log_sum(log_weights, 0)) - math.log(len(numbers)),
        evidence_variance=1.0 / effective - 1.0 / len(numbers),
        log_weights=log_weights,
    )
    return replace(
        state,
        step="posterior runs",
        chains=Chains.fresh(particles, share.start),
        moves=Moves(drawn.anchors[0].frame, ess=effective / len(numbers)),
        posterior=found,
    )
