"""Runs that cannot give a probability must say so, and settings must be obeyed to the letter."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import Data, Linear, Normal, simulator, solve, tail
from scipy import stats

from postrisk_mpi.errors import RunError
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates import warnings as texts
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.records import Evaluations, Outcome, Point
from postrisk_mpi.smc.settings import McmcSettings, PosteriorSettings, RiskSettings, Settings

PCN = Settings(particles=100, move="pcn")


def answer(problem, settings, **more):
    pooled = pool([solve(problem, settings, **more)[0]], problem.hazard)
    return pooled.hazards[-1] if pooled.hazards else None, pooled.warnings


@pytest.mark.parametrize(
    ("quantity", "settings", "ending", "draws"),
    [
        (lambda x: np.tanh(x[:, 0]), PCN, "floor", 100),
        (lambda x: np.tanh(x[:, 0]), Settings(budget=30_000), "floor", 2500),
        (lambda x: np.minimum(x[:, 0], 1.0), PCN, "plateau", 100),
        (lambda x: np.zeros(len(x)), Settings(), "plateau", 8333),
        (lambda x: np.tanh(x[:, 0]), replace(PCN, budget=3000, risk=RiskSettings(steps=10)), "budget", 100),
    ],
)
def test_a_hazard_that_is_not_reached_gets_an_upper_bound(quantity, settings, ending, draws):
    estimate, warnings = answer(tail(2, quantity, "above", 2.0), settings)
    assert (estimate.probability, estimate.cov, estimate.interval) == (0.0, None, (0.0, estimate.upper_bound))
    assert estimate.upper_bound == pytest.approx(stats.beta.isf(0.05, 1, draws))  # of the prior's draws
    assert 0.0 < estimate.rules_out < 0.1 * estimate.upper_bound
    assert texts.ENDINGS[ending] in warnings


def test_the_search_reaches_a_hazard_for_which_the_levels_have_no_budget():
    settings = replace(PCN, budget=3000, risk=RiskSettings(steps=10))
    estimate, warnings = answer(tail(2, lambda x: x[:, 0], "above", 6.0), settings)
    assert abs(estimate.probability / stats.norm.sf(6.0) - 1.0) < 4.0 * estimate.cov < 1.0
    assert texts.ENDINGS["budget"] not in warnings


def test_a_certain_hazard_still_has_an_interval():
    estimate, warnings = answer(tail(2, lambda x: x[:, 0], "above", -50.0), PCN)
    assert (estimate.probability, warnings) == (1.0, ())
    assert 0.95 < estimate.interval[0] < 0.99


def test_chains_that_do_not_move_and_few_ancestors_are_reported():
    frozen = Settings(particles=40, move="pcn", step=1.0, risk=RiskSettings(steps=1, step_decay=1.0))
    assert texts.STUCK in answer(tail(2, lambda x: x[:, 0], "above", 2.5), frozen)[1]
    creeping = replace(frozen, step=0.02, risk=RiskSettings(steps=5, step_decay=1.0))
    assert (
        texts.SLOW in answer(tail(2, lambda x: x[:, 0], "above", 2.0), replace(creeping, particles=2000))[1]
    )
    assert texts.SLOW not in answer(tail(2, lambda x: x[:, 0], "above", 4.0), PCN)[1]
    assert texts.FEW_ANCESTORS in answer(tail(2, lambda x: x[:, 0], "above", 2.5), creeping)[1]


@pytest.mark.parametrize(
    ("values", "expected"),
    [([0.5, 0.45], ()), ([0.0, 1.0], (texts.MISFIT,)), ([8.0, 8.0], (texts.PRIOR_CONFLICT,))],
)
def test_data_that_the_model_or_the_prior_cannot_explain_are_reported(values, expected):
    problem = Problem(Normal(2), simulator(None, Data(lambda x: x[:, [0, 0]], values, 0.1)))
    assert answer(problem, Settings(particles=200, move="random-walk"))[1] == expected


def test_unconverged_baseline_chains_are_reported():
    problem = Problem(Normal(1), simulator(None, Data(lambda x: x**2, [4.0], 0.01)))
    assert texts.UNCONVERGED in answer(problem, Settings(mcmc=McmcSettings(20, 400)), kind=recipes.mcmc)[1]


def test_too_many_failures_stop_the_run():
    with pytest.raises(RunError, match=r"quantity runs of the model failed.*max_failed = 0.05.*broken"):
        solve(tail(2, lambda x: np.where(x[:, 0] > 1.0, np.nan, x[:, 0]), "above", 3.0), PCN)


def test_a_budget_too_small_for_the_posterior_is_an_error():
    with pytest.raises(RunError, match="budget ran out"):
        solve(Linear(std=1e-3).problem(0.1), Settings(budget=300))


def test_given_settings_are_obeyed_and_nothing_is_computed_twice():
    linear, seen = Linear(), {"forward": [], "quantity": []}

    def spy(kind, function):
        return lambda x: (seen[kind].extend(map(bytes, x)), function(x))[1]

    data = Data(spy("forward", linear.data.forward), linear.data.values, linear.data.std)
    problem = linear.problem(0.1, simulator=simulator(spy("quantity", linear.quantity), data))
    levels = (float(linear.law.isf(0.5)), *problem.hazard.thresholds)
    settings = Settings(
        particles=60,
        step=0.2,
        posterior=PosteriorSettings(
            steps=30, step_decay=0.9, exponents=(0.01, 0.1, 0.4, 1.0), resample_below=0.0
        ),
        risk=RiskSettings(steps=3, step_decay=0.5, levels=levels, posterior_steps=4),
    )
    outcome, _ = solve(problem, settings)
    tempering, narrowing = (
        [r for r in outcome.history if r.stage == stage] for stage in ("posterior", "risk")
    )
    assert [(r.exponent, r.resampled, r.quantity) for r in tempering] == [
        (e, e == 1, 0) for e in (0.01, 0.1, 0.4, 1)
    ]
    assert tuple(record.level for record in narrowing) == levels
    steps = [0.2 * 0.9**k for k in range(5)] + [0.2 * 0.9**4 * 0.5]
    assert [record.step_size for record in tempering + narrowing] == pytest.approx(steps)
    assert outcome.evaluations.forward == 60 * (1 + 4 * 30 + 2 * 3 * 4) == len(set(seen["forward"]))
    assert (
        outcome.evaluations.quantity
        == len(seen["quantity"])
        == len(set(seen["quantity"]))
        <= 60 * (1 + 2 * 3)
    )


def test_the_step_is_tuned_towards_thirty_percent_acceptance():
    outcome, _ = solve(
        tail(5, lambda x: x.sum(axis=1), "above", 11.0), replace(PCN, risk=RiskSettings(steps=20))
    )
    assert np.mean([record.acceptance for record in outcome.history[-8:]]) == pytest.approx(0.3, abs=0.05)


def test_many_repeats_do_not_average_away_what_all_may_miss():
    points = [Point(1.0, math.log(1e-6) + 0.001 * (k % 2), 0.02, shared_variance=0.01) for k in range(100)]
    outcomes = [Outcome(True, (point,), (), None, Evaluations(), (), ()) for point in points]
    (estimate,) = pool(outcomes, tail(1, None, "above", 1.0).hazard).hazards
    assert estimate.cov < 1e-4
    assert math.log(estimate.interval[1] / estimate.interval[0]) == pytest.approx(4 * 0.1, rel=0.02)


def test_repeats_are_pooled_by_their_mean_and_spread_with_a_dead_one_as_zero():
    values, hazard = [2e-6, 0.0, 3e-6, 1e-6, 4e-6], tail(1, None, "above", 1.0).hazard
    points = [Point(1.0, math.log(value) if value else -math.inf, 0.01) for value in values]
    outcomes = [Outcome(True, (p,), (), float(k), Evaluations(10, 5), (), ()) for k, p in enumerate(points)]
    pooled = pool(outcomes, hazard)
    assert pooled.hazards[0].repeats == pytest.approx(values)
    assert pooled.hazards[0].probability == pytest.approx(2e-6)
    assert pooled.hazards[0].cov == pytest.approx(stats.sem(values) / 2e-6)
    assert pooled.log_evidence == pytest.approx(math.log(np.exp(range(5)).mean()))
    assert (pooled.evaluations.forward, pooled.evaluations.quantity) == (50, 25)
