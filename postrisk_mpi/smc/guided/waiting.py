"""Let the real runs of a level wait, so that those of several levels are made in one round.

A level has some tens of real runs, which keep only a few ranks busy, and all ranks wait for the slowest. But
the twin's chains can go on to the next level without the model's results. So the chosen states are set aside,
and later placed among the particles of a level whose runs cannot wait. The results are then taken level by
level, as if each had been made at once. Every function is collective.
"""

from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.comparison import RoundResults, results
from postrisk_mpi.smc.guided.state import Choice, GuidedState, StepName
from postrisk_mpi.smc.guided.steps import Steps


def has_room(steps: Steps, state: GuidedState) -> bool:
    """Whether every rank can hold the states of the runs that have just been set up, with those waiting."""
    assert state.chosen is not None
    runs = state.waiting_runs + int(np.count_nonzero(state.chosen))
    return runs * steps.problem.prior.size <= h.WAITING_NUMBERS


def put_off(steps: Steps, state: GuidedState, next_step: StepName) -> GuidedState:
    """Set aside the runs that have just been set up."""
    assert state.chosen is not None
    mine = state.chains.particles[state.chosen[state.chains.slots] > 0.0, 0]
    choice = Choice(state.chosen, steps.team.gather(mine.states), steps.team.gather(mine.predictions))
    return replace(
        state,
        step=next_step,
        work=None,
        chosen=None,
        waiting=(*state.waiting, choice),
        steps_put_off=state.steps_put_off + 1,
    )


def _preceding(runs: int, particles: int) -> Ints:
    """The particle that each waiting run is placed after. Even spacing gives every rank its share."""
    return np.arange(runs) * particles // max(runs, 1)


def with_waiting_runs(steps: Steps, state: GuidedState) -> GuidedState:
    """Add the waiting runs to those that have just been set up."""
    assert state.chosen is not None
    if not state.waiting:
        return state
    old = state.chains.particles[:, 0]
    slots = state.chains.slots
    waiting = state.waiting
    after = _preceding(state.waiting_runs, len(state.chosen))
    mine = np.isin(after, slots)
    places = np.argsort(np.argsort(np.append(slots, after[mine]), kind="stable"))
    new = old.like(len(places))
    added = places[len(old) :]
    new[places[: len(old)]] = old
    new.states[added] = np.vstack([one.states for one in waiting])[mine]
    new.predictions[added] = np.vstack([one.outputs for one in waiting])[mine]
    chances = np.concatenate([one.chosen[one.chosen > 0.0] for one in waiting])
    return steps.begin_runs(state, state.step, new, np.insert(state.chosen, after + 1, chances))


def results_by_level(steps: Steps, state: GuidedState) -> tuple[GuidedState, list[RoundResults]]:
    """After a round: the state with only the present level's particles, and each level's results."""
    every = results(steps, state)
    runs = state.waiting_runs
    chains = state.chains
    if not state.waiting:
        return state, [every]
    present = len(state.waiting)
    sizes = [len(one.states) for one in state.waiting]
    count = len(every.chosen) - runs
    levels = np.insert(np.full(count, present), _preceding(runs, count) + 1, np.repeat(range(present), sizes))
    chosen = [*(one.chosen for one in state.waiting), every.chosen[levels == present]]
    found = [
        RoundResults(chances, *(part[levels[every.chosen > 0.0] == level] for part in every[1:]))
        for level, chances in enumerate(chosen)
    ]
    kept = chains[np.flatnonzero(levels[chains.slots] == present)]
    kept.slots = int(steps.team.bounds(len(kept))[steps.team.rank]) + np.arange(len(kept))
    chains.release()
    return replace(state, chains=kept, chosen=chosen[-1], waiting=()), found
