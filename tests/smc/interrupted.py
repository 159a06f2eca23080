"""Every way of sampling, with and without pauses. As a script, it prints a digest for each on its ranks."""

import hashlib
import itertools
import json
import time
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from hidden_ways import PROBLEMS
from problems import Linear, reliability
from twins import (
    by_formula,
    linear_twin,
    on_a_sphere,
    with_hidden_way,
    with_learner,
    with_twin,
    with_two_modes,
)

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics, recipes
from postrisk_mpi.smc.execution.batches import Queue
from postrisk_mpi.smc.settings import McmcSettings, PosteriorSettings, RiskSettings, Settings
from postrisk_mpi.smc.state import Context
from postrisk_mpi.store import v1
from postrisk_mpi.store.checkpoint import Snapshot

WHITE, FIELD = Linear(3, 2, std=0.5), Linear(30, 2, std=0.5, correlated=True, adjoint=True)
FEW = {"posterior": PosteriorSettings(steps=2, cess=0.8, resample_below=0.5), "risk": RiskSettings(steps=3)}
ALIVE = RiskSettings(steps=2, alive=True, levels=tuple(WHITE.law.isf([0.3, 0.1]).tolist()))
WAYS = {
    "random walk": (
        recipes.plain,
        WHITE.problem(0.3, 0.05),
        Settings(particles=23, move="random-walk", **FEW),
    ),
    "two particles": (recipes.plain, WHITE.problem(0.3), Settings(particles=2, move="pcn", **FEW)),
    "bridged": (recipes.plain, WHITE.problem(0.1, 0.01), Settings(budget=6000)),
    "emulated": (recipes.plain, Linear(4, 3, std=0.5).problem(1e-3), Settings(budget=2500, screen_steps=2)),
    "subspace": (recipes.plain, FIELD.problem(0.1), Settings(particles=200, move="learned")),
    "informed": (
        recipes.plain,
        FIELD.problem(0.1),
        Settings(particles=11, risk=RiskSettings(steps=2, posterior_steps=3)),
    ),
    "secant": (recipes.plain, Linear(30, 2, std=0.2).problem(0.1), Settings(particles=19, **FEW)),
    "slopes": (
        recipes.plain,
        Linear(30, 2, correlated=True).problem(0.01),
        Settings(budget=2000, move="slopes", risk=RiskSettings(search=False)),
    ),
    "guided": (recipes.guided, with_twin(FIELD, 0.02, error=0.3), Settings(budget=300, twin_budget=6000)),
    "draws": (recipes.guided, FIELD.problem(0.1, 0.01, twin=linear_twin(FIELD, 0.2)), Settings(budget=900)),
    "draws without data": (
        recipes.guided,
        by_formula(lambda x: x[:, 0] + 0.05 * x[:, 1] ** 2, 2.5),
        Settings(budget=400),
    ),
    "widened": (recipes.guided, on_a_sphere(1.0), Settings(budget=100, twin_budget=6000)),
    "guided modes": (recipes.guided, with_two_modes(1.5, size=26), Settings(budget=200, twin_budget=3000)),
    "guided hidden way": (
        recipes.guided,
        with_hidden_way(3.0, size=26),
        Settings(budget=900, twin_budget=4000),
    ),
    "guided bound": (
        recipes.guided,
        by_formula(lambda x: np.tanh(x[:, 0] / 3.0), 0.5, 1.1, size=26),
        Settings(budget=400, twin_budget=3000, risk=RiskSettings(floor=1e-4)),
    ),
    "fitted twin": (
        recipes.guided,
        with_learner(Linear(120, 2).problem(0.1)),
        Settings(budget=450, twin_budget=4000),
    ),
    "fitted slopes": (recipes.guided, with_learner(on_a_sphere(0.5)), Settings(budget=900, twin_budget=4000)),
    "screened": (
        recipes.plain,
        FIELD.problem(0.1, screen=FIELD.problem(0.1).simulator),
        Settings(11, screen_steps=2, **FEW),
    ),
    "alive": (recipes.plain, WHITE.problem(0.1), Settings(particles=13, move="pcn", risk=ALIVE)),
    "target": (
        recipes.plain,
        reliability("parabola")[0],
        Settings(particles=60, move="pcn", target_cov=0.25, risk=FEW["risk"]),
    ),
    "second way": (recipes.plain, PROBLEMS["ceiling"][0], Settings(budget=9000, move="pcn")),
    "minor mode": (recipes.plain, PROBLEMS["minor-mode"][0], Settings(budget=14_000, move="pcn")),
    "baseline": (
        recipes.mcmc,
        WHITE.problem(0.3),
        Settings(mcmc=McmcSettings(chains=5, steps=40, burn_in=8, thin=2)),
    ),
}
HELPED = ("random walk", "informed", "secant", "screened", "guided", "draws", "baseline")


def dealt_again(snapshot, team):
    """The snapshot as a checkpoint would bring it back: through JSON, and split evenly."""
    whole = {name: team.gather(np.ascontiguousarray(rows)) for name, rows in snapshot.rows.items()}
    rows = {name: rows[team.share(len(rows))].copy() for name, rows in whole.items()}
    return Snapshot(
        json.loads(json.dumps(snapshot.header)), {k: v.copy() for k, v in snapshot.shared.items()}, rows
    )


def digest(way, team, pause_every=None):
    kind, problem, settings = WAYS[way]
    context = Context(problem, settings, team, 5)
    sampler, calls, pauses = kind(context), itertools.count(1), 0
    state = sampler.start()
    while not sampler.finished(state):
        # Idle ranks ask too, so by chance every pause could fall on a step's last run. The first cannot.
        every = pause_every if pauses else 1
        state, record = sampler.step(
            state, lambda every=every: bool(pause_every) and next(calls) % every == 0
        )
        if pause_every:
            pauses += record is None
            snapshot, sampler = dealt_again(v1.pack(state), team), kind(context)
            state = sampler.resume(v1.unpack(snapshot, context))
    assert pauses or not pause_every
    outcome = sampler.outcome(state)
    untimed = tuple(replace(record, busiest=0.0) for record in outcome.history)
    outcome = replace(outcome, history=untimed, rank_seconds=())
    states = team.gather(v1.pack(state).rows["states"])
    return hashlib.sha256(json.dumps(v1.write(outcome)).encode() + states.tobytes()).hexdigest()


def helped_digests(team):
    """With small batches and a slow last rank, whose chains the others take over."""
    given, give_away, take = [], Queue.give_away, Queue.take

    def slowly(queue, most):
        time.sleep(0.005 * (team.rank == team.size - 1))
        return take(queue, most)

    with (
        patch.object(heuristics, "BATCH_NUMBERS", 1),
        patch.object(Queue, "take", slowly),
        patch.object(Queue, "give_away", lambda queue: given.append(1) or give_away(queue)),
    ):
        found = {way: digest(way, team, 7 + 4 * team.rank) for way in HELPED}
    assert team.add(len(given))
    return found


if __name__ == "__main__":
    world = Team()
    # Long runs pause less often, to save time.
    spacing = {way: 1 + (settings.budget or 0) // 5000 for way, (_, _, settings) in WAYS.items()}
    digests = {way: digest(way, world, (5 + 3 * world.rank) * spacing[way]) for way in WAYS}
    helped = helped_digests(world)
    if world.leads:
        print(json.dumps([digests, helped]))
