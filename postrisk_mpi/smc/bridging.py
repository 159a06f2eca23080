"""An extra step after the posterior and after each threshold: bridge sampling (see `estimates/bridge.py`).

It moves no particle. It draws from the density that the kernel has fitted, and its estimate replaces the
product of the levels' factors if its variance is smaller.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from postrisk_mpi.smc import budget, corrections, tempering
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import bridge, warnings
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.state import Context, State


class BridgePlan(NamedTuple):
    state: State  # with the kernel fitted to its particles
    draws: int  # of each chain
    log_cap: float
    variance: float  # without that of the draws


def _variance_so_far(state: State) -> float:
    """Return that of the estimate which a bridge would replace. Only a search gives the evidence one."""
    if state.step.stage == "risk":
        return state.genealogy.variance()[0]
    return state.evidence.error[0] if state.evidence.error else math.inf


def plan(context: Context, state: State, runner: ChainRunner) -> BridgePlan | None:
    """Return a bridge to follow the step that has reached a milestone; None if it promises no gain."""
    team = context.team
    shape = state.step.shape
    in_tail = state.step.stage == "risk"
    if in_tail and not (shape.steps and state.tail.log_probability < 0.0):
        return None
    if not in_tail and any(record.stage == "bridge" for record in state.history.records):
        return None  # the posterior is that of another forecast, which has measured the evidence
    if not (draws := budget.bridge_draws(context, state)):
        return None
    count = shape.chains * shape.states_per_chain
    places = np.arange(count) // shape.states_per_chain / shape.chains
    sample = Sample(team, state.particles.flat(), np.full(count, 1.0 / count), places)
    state = runner.adapt(state, sample)
    # So high a cap relies on the draws, which are independent. One adds at most 2 / chains to the mass.
    log_cap = bridge.log_mass(state) + math.log(max(2.0 * draws, 3.0))
    overlap = bridge.overlap(team, state, log_cap)
    # The allowance for unseen mass is a cautious one, which the product's variance has no counterpart to.
    sampling_variance = overlap.variance - overlap.shared_variance if in_tail else overlap.variance
    if overlap.mean < h.LEAST_OVERLAP or sampling_variance > _variance_so_far(state):
        return None
    return BridgePlan(state, draws, log_cap, overlap.variance)


def begin(context: Context, state: State, runner: ChainRunner) -> State:
    """Return the state at the start of the bridge, if there is to be one."""
    if (planned := plan(context, state, runner)) is None:
        return state
    step = replace(state.step, ess=1.0, resampled=False, milestone=None, log_weight_cap=planned.log_cap)
    step = replace(step, shape=replace(step.shape, steps=planned.draws))
    return runner.restart(replace(planned.state, step=step), "bridge")


def conclude(context: Context, state: State) -> tuple[State, tuple[CodedWarning, ...]]:
    """Take over the estimate of a finished bridge step if it is the better one. Also return any warning."""
    mass = bridge.mass(context.team, state)
    if mass is None:
        return state, ()
    if state.step.stage == "quantity":
        if mass.variance < _variance_so_far(state):
            state = tempering.with_bridge(state, mass)
        return state, ()
    product = state.tail.reached[-1]
    if mass.variance - mass.shared_variance >= product.variance:  # as in `plan`
        return state, ()
    disagree = mass.log_change**2 > h.DISAGREEMENT**2 * (mass.variance + product.variance)
    return corrections.with_bridge(state, mass), (warnings.DISAGREEMENT,) if disagree else ()
