"""Probabilities and evidence against exact answers. Every tolerance is four standard errors."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import RELIABILITY, Data, Linear, reliability, repeats, simulator, solve, tail
from scipy import stats

from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates import warnings as texts
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.settings import McmcSettings, PosteriorSettings, RiskSettings, Settings

LINEAR = Linear()
RARE = (1e-2, 1e-5)


def check(problem, settings, truths, count, log_evidence=None, loosest=0.12, **more):
    outcomes = repeats(problem, settings, count, **more)
    pooled = pool(outcomes, problem.hazard)
    for estimate, truth in zip(pooled.hazards, truths, strict=True):
        assert estimate.cov < loosest, "too noisy to show anything"
        assert abs(estimate.probability / truth - 1) < 4 * estimate.cov
    if log_evidence is not None:
        ratios = np.exp([outcome.log_evidence - log_evidence for outcome in outcomes])
        assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.5
    return outcomes


def fixed_levels(*probabilities):
    return tuple(LINEAR.law.isf(probabilities).tolist())


LEVELS = fixed_levels(0.3, 0.06, 1e-2, 2e-3, 3e-4, 6e-5, 1e-5)
WAYS = {
    "the paper's algorithm": Settings(
        particles=300,
        move="random-walk",
        posterior=PosteriorSettings(steps=10, cess=0.9, resample_below=0.3),
        risk=RiskSettings(steps=20, levels=LEVELS),
    ),
    "given exponents and posterior steps": Settings(
        particles=1000,
        move="pcn",
        posterior=PosteriorSettings(
            steps=15, exponents=tuple(np.geomspace(1e-3, 1, 20).tolist()), resample_below=0.5
        ),
        risk=RiskSettings(steps=10, posterior_steps=3),
    ),
    "waste-free": Settings(particles=4000, chains=100, move="pcn"),
}


@pytest.mark.parametrize("way", WAYS)
def test_both_stages_give_the_exact_posterior_probability_and_evidence(way):
    check(LINEAR.problem(*RARE), WAYS[way], RARE, 16, LINEAR.log_evidence, loosest=0.15)


def test_the_informed_move_on_a_correlated_prior():
    linear = Linear(40, std=0.02, correlated=True, adjoint=True)
    outcomes = check(linear.problem(1e-3), Settings(particles=100), [1e-3], 16, linear.log_evidence, 0.15)
    assert all(record.acceptance > 0.6 for record in outcomes[0].history if record.stage == "posterior")


def test_precise_data_on_many_unknowns_without_an_adjoint():
    """Plain pCN is too low by orders of magnitude here."""
    linear = Linear(120, 8, std=0.05)
    outcomes = check(linear.problem(1e-4), Settings(budget=20_000), [1e-4], 12, linear.log_evidence, 0.15)
    assert not any(texts.SLOW in outcome.warnings for outcome in outcomes)


def test_a_mixture_with_too_few_particles_does_not_collapse_the_posterior():
    linear = Linear(20, 16, std=0.05)
    outcome, _ = solve(linear.problem(), Settings(particles=100))
    assert outcome.history[-1].exponent == 1.0
    # Each exponent at a CESS of c adds about (1 / c - 1) / N to the variance, if the chains mix.
    error = math.sqrt(len(outcome.history) * (1 / PosteriorSettings().cess - 1) / 100)
    assert abs(outcome.log_evidence - linear.log_evidence) < 4 * error


def test_learned_moves_keep_the_tail_alive_in_many_dimensions():
    linear = Linear(50, 5, std=0.1)
    check(
        linear.problem(1e-8),
        Settings(particles=400, risk=RiskSettings(bridge=False)),
        [1e-8],
        8,
        loosest=0.25,
    )


def test_bridges_measure_the_evidence_and_each_threshold_within_the_budget():
    outcomes = check(
        LINEAR.problem(*RARE), Settings(budget=150_000), RARE, 6, LINEAR.log_evidence, loosest=0.02
    )
    for outcome in outcomes:
        assert [record.stage for record in outcome.history].count("bridge") == 3
        assert 140_000 < outcome.evaluations.forward <= 150_000
        assert np.all(np.diff([point.log_probability for point in outcome.curve]) <= 0)
        for point in outcome.curve:
            assert abs(point.log_probability - LINEAR.law.logsf(point.level)) < 5 * math.sqrt(point.variance)


@pytest.mark.parametrize("name", RELIABILITY)
def test_nothing_tuned_on_the_reliability_problems(name):
    problem, truth = reliability(name)
    check(problem, Settings(budget=20_000), [truth], 8, loosest=0.05)


def test_adaptive_levels_are_unbiased_with_few_particles_and_small_steps():
    problem, truth = tail(4, lambda x: x.sum(axis=1), "above", 7.0), stats.norm.sf(3.5)
    check(
        problem,
        Settings(particles=20, move="pcn", risk=RiskSettings(steps=4, discard=0.15)),
        [truth],
        60,
        loosest=0.2,
    )


def test_one_runs_error_bar_matches_the_spread_of_many():
    problem, truth = tail(4, lambda x: x.sum(axis=1), "above", 8.0), stats.norm.sf(4.0)
    outcomes = repeats(problem, Settings(particles=300, move="pcn", risk=RiskSettings(steps=4)), 100)
    estimates = [pool([outcome], problem.hazard).hazards[0] for outcome in outcomes]
    covered = sum(estimate.interval[0] <= truth <= estimate.interval[1] for estimate in estimates)
    assert covered >= stats.binom.ppf(1e-3, 100, 0.95)
    spread = np.std(np.log([estimate.probability for estimate in estimates]), ddof=1)
    assert abs(math.log(np.mean([estimate.cov for estimate in estimates]) / spread)) < 4 / math.sqrt(2 * 99)


def test_a_narrow_interval_far_out():
    problem = tail(3, lambda x: x[:, 0], "between", 3.0, 3.01)
    check(problem, Settings(particles=500, move="pcn"), [stats.norm.sf(3.0) - stats.norm.sf(3.01)], 12)


def test_thresholds_keep_the_users_order_and_need_not_be_rare():
    problem = tail(2, lambda x: x[:, 0], "below", -3.0, 1.0, -0.5)
    check(problem, Settings(particles=500, move="pcn"), stats.norm.cdf([-3.0, 1.0, -0.5]), 12)


def test_a_quantity_in_whole_steps_with_thresholds_on_them():
    problem = tail(2, lambda x: np.floor(x[:, 0]), "above", 2.0, 4.0)
    check(
        problem,
        Settings(particles=2000, move="pcn", risk=RiskSettings(steps=10)),
        stats.norm.sf([2.0, 4.0]),
        12,
    )


def test_a_breakthrough_that_mostly_never_comes():
    problem = tail(2, lambda x: np.where(x[:, 0] > 2.5, 10.0 - x[:, 0], np.inf), "below", 6.0)
    check(
        problem,
        Settings(particles=300, move="pcn", risk=RiskSettings(steps=15)),
        [stats.norm.sf(4.0)],
        30,
        loosest=0.2,
    )


def test_a_way_off_a_plateau_that_the_first_particles_mostly_miss():
    problem = tail(2, lambda x: np.where(x[:, 0] > 3.3, x[:, 0], 0.0), "above", 3.5)
    settings = Settings(particles=400, move="pcn", risk=RiskSettings(steps=10))
    outcomes = check(problem, settings, [stats.norm.sf(3.5)], 36, loosest=0.15)
    assert all(0.1 < math.exp(o.hazards[0].log_probability) / stats.norm.sf(3.5) < 10 for o in outcomes)


def test_the_alive_filter_is_right_where_fixed_levels_mostly_die():
    problem, truth = tail(2, lambda x: x[:, 0], "above", 3.4), stats.norm.sf(3.4)
    settings = Settings(particles=12, move="pcn", risk=RiskSettings(steps=8, levels=(1.6, 2.6, 3.4)))
    plain = pool(repeats(problem, settings, 10), problem.hazard)
    assert 0.0 in plain.hazards[0].repeats
    assert any("All particles died" in warning for warning in plain.warnings)
    outcomes = check(
        problem, replace(settings, risk=replace(settings.risk, alive=True)), [truth], 30, loosest=0.2
    )
    assert all(outcome.hazards[0].log_probability > -math.inf for outcome in outcomes)


@pytest.mark.parametrize("settings", [Settings(particles=500, move="pcn"), Settings(budget=20_000)])
def test_failed_runs_are_left_out_and_not_taken_as_safe(settings):
    problem = tail(2, lambda x: np.where(x[:, 1] > 0.5, np.nan, x[:, 0]), "above", 2.5, max_failed=0.6)
    outcomes = check(problem, settings, [stats.norm.sf(2.5)], 16, loosest=0.05)
    assert "biased low" in pool(outcomes, problem.hazard).warnings[-1]


@pytest.mark.parametrize("sign", [1.0, -1.0], ids=["close", "backwards"])
def test_a_screen_does_not_change_the_answer(sign):
    data = Data(lambda x: sign * 1.1 * LINEAR.data.forward(x) + 0.3, LINEAR.data.values, LINEAR.data.std)
    problem = LINEAR.problem(1e-3, screen=simulator(lambda x: sign * LINEAR.quantity(x) - 0.5, data))
    outcomes = check(
        problem, Settings(particles=800, move="pcn", screen_steps=5), [1e-3], 10, LINEAR.log_evidence, 0.15
    )
    assert outcomes[0].evaluations.screen > 0


@pytest.mark.parametrize("sizes", [{"move": "pcn"}, {"move": "pcn", "particles": 1000}])
def test_a_target_accuracy_is_reached(sizes):
    problem, truth = reliability("parabola")
    outcome, state = solve(problem, Settings(target_cov=0.03, risk=RiskSettings(search=False), **sizes))
    (estimate,) = pool([outcome], problem.hazard).hazards
    assert state.history.pass_number > 0
    assert 0.015 < estimate.cov <= 0.03
    assert abs(estimate.probability / truth - 1) < 4 * estimate.cov


def test_a_pilot_that_cannot_be_believed_is_followed_up_and_left_out(monkeypatch):
    warnings = texts.run_warnings
    monkeypatch.setattr(
        texts, "run_warnings", lambda state: warnings(state) + [texts.SLOW] * (not state.history.pass_number)
    )
    outcome, state = solve(reliability("parabola")[0], Settings(target_cov=0.3, move="pcn"))
    assert state.history.pass_number == 1
    assert outcome.hazards[0].log_probability == pytest.approx(state.tail.log_probability)
    assert not outcome.warnings


def test_the_baseline_agrees_where_it_can_see():
    settings = Settings(mcmc=McmcSettings(chains=60, steps=3000, thin=5))
    (outcome,) = check(LINEAR.problem(0.3, 0.05), settings, [0.3, 0.05], 1, kind=recipes.mcmc)
    assert 1.0 < outcome.diagnostics["r_hat"] < 1.1
    assert outcome.evaluations.quantity <= 60 * 300


def test_the_baseline_without_data_is_plain_monte_carlo():
    problem, truth = reliability("four-branches")
    (outcome,) = check(
        problem, Settings(mcmc=McmcSettings(chains=500, steps=400)), [truth], 1, kind=recipes.mcmc
    )
    assert outcome.evaluations.quantity == 200_000
    assert outcome.hazards[0].variance == pytest.approx(
        1 / (200_000 * math.exp(outcome.hazards[0].log_probability)), 0.01
    )
