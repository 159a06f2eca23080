"""A phase from outside the package joins a recipe, and is paused, stored and resumed like the others."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from problems import Linear, solve

from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.engine import Phase, Unfinished
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.smc.settings import PosteriorSettings, RiskSettings, Settings
from postrisk_mpi.smc.state import Context, Work
from postrisk_mpi.store import v1

LINEAR = Linear(4, 2, std=0.5)
GIVEN = Settings(particles=200, move="pcn", posterior=PosteriorSettings(steps=5), risk=RiskSettings(steps=5))


class PriorShare(Phase):
    """Once the posterior is reached, count how often draws from the prior are hazardous."""

    name = "prior share"
    batches = 20

    def __init__(self, context):
        self.problem = context.problem

    def is_due(self, state):
        is_done = any(record.stage == "model" for record in state.history.records)
        return state.step.stage == "quantity" and not is_done

    def begin(self, state):
        return replace(state, work=Work({"batches": 0, "hits": 0}))

    def finish(self, state, pause):
        counts = dict(state.work.counts)
        while counts["batches"] < self.batches:
            draws = self.problem.prior.draw(Streams.of(range(500), counts["batches"]))
            counts["hits"] += int(np.count_nonzero(draws[:, 0] > 1.0))
            counts["batches"] += 1
            if pause():
                raise Unfinished(replace(state, work=replace(state.work, counts=counts)))
        record = replace(state.history.records[-1], stage="model", milestone=None)
        warning = CodedWarning("prior-share", f"{counts['hits'] / (500 * self.batches)}")
        history = replace(state.history.with_record(record), warnings=(warning,))
        return replace(state, work=None, history=history), record


def with_prior_share(context):
    engine = recipes.paper(context)
    engine.recipe.phases.insert(0, PriorShare(context))
    return engine


def test_a_phase_from_outside_runs_between_the_stages_and_survives_checkpoints():
    problem = LINEAR.problem(0.05)
    whole, _ = solve(problem, GIVEN, kind=with_prior_share)
    stages = [stage for stage, _ in itertools.groupby(record.stage for record in whole.history)]
    assert stages == ["prior", "posterior", "quantity", "model", "risk"]
    (warning,) = (warning for warning in whole.warnings if warning.code == "prior-share")
    assert float(warning) == pytest.approx(0.1587, abs=0.015)

    context = Context(problem, GIVEN, Team.alone(), 1)
    state, calls, paused_in = with_prior_share(context).start(), itertools.count(), set()
    while not (engine := with_prior_share(context)).finished(state):
        state, record = engine.step(state, lambda: next(calls) % 7 == 0)
        if record is None:
            paused_in.add(state.work.phase)
        state = engine.resume(v1.unpack(v1.pack(state), context))
    assert "prior share" in paused_in
    resumed = engine.outcome(state)
    assert (resumed.hazards, resumed.warnings) == (whole.hazards, whole.warnings)


def test_the_settings_choose_the_recipe():
    def phases(settings, method="run"):
        engine = recipes.choose(Context(LINEAR.problem(0.05), settings, Team.alone(), 1), method)
        return [phase.name for phase in engine.recipe.phases]

    assert phases(GIVEN) == ["prior", "posterior", "quantity", "risk"]
    assert {"search", "bridge"} < set(phases(Settings()))
    assert phases(Settings(), "mcmc") == ["start", "burn-in", "samples"]
