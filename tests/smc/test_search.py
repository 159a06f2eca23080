"""Ways to the hazard that the levels do not lead to must be found and measured, or else owned up to."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hidden_ways import FAILING, PROBLEMS
from problems import Data, Linear, Normal, reliability, simulator, solve, tail
from scipy import integrate, stats

from postrisk_mpi.errors import ModelCodeError, RunError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates import bounds, ways
from postrisk_mpi.smc.estimates import warnings as texts
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Hazard, Problem
from postrisk_mpi.smc.settings import RiskSettings, Settings
from postrisk_mpi.smc.state import Context

SMALL = Settings(budget=30_000, move="pcn")  # quick, as no mixture is fitted
sf = stats.norm.sf


def run(problem, settings=SMALL, repeat=0):
    outcome, state = solve(problem, settings, repeat=repeat)
    assert outcome.evaluations.runs <= (settings.budget or math.inf)
    return pool([outcome], problem.hazard), outcome, state


def assert_right(estimate, answer, cov=0.25):
    """Within four of its own standard errors, which must be small enough for that to mean something."""
    assert estimate.cov < cov
    assert abs(math.log(estimate.probability / answer)) < 4.0 * estimate.cov


def beside_a_slope(size, margin):
    """A gentle slope to a hazard of 1e-9, and a second way that gives no sign before it is reached."""
    return tail(size, lambda x: np.maximum(x[:, 0], 6.0 + 30.0 * margin(x)), "above", 6.0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_reference_problems(name):
    problem, answer = PROBLEMS[name]
    pooled, *_ = run(problem, Settings(budget=100_000 if problem.prior.size > 100 else 40_000))
    assert_right(pooled.hazards[0], answer)


def _bent(curvature, count):
    """The probability of x + curvature * (a sum of `count` squares) >= 4."""
    return integrate.quad(
        lambda squared: stats.chi2.pdf(squared, count) * sf(4.0 - curvature * squared), 0, 200
    )[0]


SHAPES = {
    "corner": (lambda x: np.minimum(x[:, 1] - 3.0, x[:, 2] - 2.5), sf(3.0) * sf(2.5)),
    "jump": (lambda x: np.where(x[:, 1] + x[:, 2] > 6.0, 0.0, -1.0), sf(6.0 / math.sqrt(2.0))),
    "window": (lambda x: 0.2 - np.abs(x[:, 1] - 4.3), sf(4.1) - sf(4.5)),
    "both sides": (lambda x: np.abs(x[:, 1]) - 4.5, 2.0 * sf(4.5)),
    "convex": (lambda x: x[:, 1] - 0.2 * np.square(x[:, 2:5]).sum(axis=1) - 4.0, _bent(-0.2, 3)),
    "concave": (lambda x: x[:, 1] + 0.1 * np.square(x[:, 2:5]).sum(axis=1) - 4.0, _bent(0.1, 3)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_second_way_of_any_shape(shape):
    margin, answer = SHAPES[shape]
    pooled, *_ = run(beside_a_slope(12, margin), replace(SMALL, budget=60_000))
    assert_right(pooled.hazards[0], answer + sf(6.0))


def test_what_is_found_enters_without_bias_and_the_error_bars_are_honest():
    # Two ways of like probability that overlap, so neither may be counted twice.
    problem = tail(
        4, lambda x: np.maximum(x[:, 0], 3.8 + 30 * (0.6 * x[:, 0] + 0.8 * x[:, 1] - 3.7)), "above", 3.8
    )
    both = integrate.quad(lambda a: stats.norm.pdf(a) * sf((3.7 - 0.6 * a) / 0.8), 3.8, 12)[0]
    estimates = [run(problem, repeat=repeat)[0].hazards[0] for repeat in range(30)]
    ratios = np.array([one.probability for one in estimates]) / (sf(3.8) + sf(3.7) - both)
    assert abs(ratios.mean() - 1.0) < 4.0 * stats.sem(ratios) < 0.06
    scores = np.log(ratios) / [one.cov for one in estimates]
    assert np.square(scores).sum() < stats.chi2.isf(1e-4, len(scores))


def test_a_correlated_field_with_data_and_a_window_in_one_cell():
    linear = Linear(40, 4, std=0.1, correlated=True)
    mean, std = linear.mean[7], math.sqrt(linear.covariance[7, 7])
    threshold = linear.law.isf(1e-10)

    def quantity(states):
        return np.maximum(linear.quantity(states), threshold + 30.0 * ((states[:, 7] - mean) / std - 4.2))

    problem = Problem(linear.prior, simulator(quantity, linear.data), Hazard("above", (threshold,)))
    assert_right(run(problem, Settings(budget=60_000, move="secant"))[0].hazards[0], sf(4.2))


def test_a_mode_that_stage_one_misses_enters_the_evidence_and_the_particles():
    # Until the data weigh heavily, the narrow mode at 2 looks far worse than the broad one that fits badly.
    def forward(x):
        return np.column_stack([np.where(x[:, 0] > 1.2, 2000.0 * (x[:, 0] - 2.0), np.hypot(x[:, 0], 5.0))])

    nodes = np.linspace(-6.0, 6.0, 600_001)
    density = stats.norm.pdf(nodes) * stats.norm.pdf(forward(nodes[:, None])[:, 0])
    model = simulator(lambda x: x[:, 0] + x[:, 1], Data(forward, [0.0], 1.0))
    problem = Problem(Normal(2), model, Hazard("above", (4.0,)))
    answer = np.average(sf(4.0 - nodes), weights=density)
    without = run(problem, replace(SMALL, risk=RiskSettings(search=False)))[0].hazards[0]
    assert without.probability < 0.1 * answer
    pooled, *_ = run(problem, replace(SMALL, budget=60_000))
    assert pooled.log_evidence == pytest.approx(math.log(np.trapezoid(density, nodes)), abs=0.2)
    assert_right(pooled.hazards[0], answer)


def test_every_threshold_and_the_curve_get_the_second_way():
    problem = replace(PROBLEMS["steep-2"][0], hazard=Hazard("above", (4.0, 6.0, 9.0)))

    def exact(level):
        return 1.0 - stats.norm.cdf(level) * stats.norm.cdf(4.5 + (level - 6.0) / 8.0)

    pooled, *_ = run(problem, replace(SMALL, budget=60_000))
    for estimate in pooled.hazards:
        assert_right(estimate, exact(estimate.threshold))
    assert all(0.5 < point.probability / exact(point.level) < 2.0 for point in pooled.curve)
    assert np.all(np.diff([point.probability for point in pooled.curve]) <= 0.0)


def test_the_particles_and_the_reported_ways_have_the_right_shares():
    problem = tail(6, lambda x: np.maximum(x[:, 0], 4.2 + 30.0 * (x[:, 1] - 4.0)), "above", 4.2)
    _, outcome, state = run(problem)
    steep, gentle = outcome.ways
    assert steep.share == pytest.approx(sf(4.0) / (sf(4.0) + sf(4.2)), abs=0.06)  # 4 errors of 1,000 draws
    states = state.particles.flat().states
    assert np.mean(states[:, 1] >= 4.0) == pytest.approx(steep.share, abs=0.01)
    assert np.all(states[list(steep.particles), 1] >= 4.0) and np.all(
        states[list(gentle.particles), 0] >= 4.2
    )


def test_ways_that_the_levels_find_are_told_apart_too():
    _, outcome, _ = run(reliability("four-branches")[0], Settings(budget=30_000))
    assert [way.share for way in outcome.ways] == pytest.approx([0.395, 0.395, 0.105, 0.105], abs=0.06)


@pytest.mark.parametrize("shape", ["normal", "ring", "skewed", "stuck"])
def test_one_region_is_one_way(shape):
    points = np.random.default_rng(3).normal(size=(2000, 300 if shape in ("normal", "stuck") else 2))
    if shape == "ring":
        points *= 4.0 / np.linalg.norm(points, axis=1, keepdims=True)
    elif shape == "skewed":
        points = np.exp(points)
    elif shape == "stuck":  # 25 chains that have hardly moved
        points = np.repeat(points[:25], 80, axis=0) + 0.1 * points
    assert len(ways.separate(Particles(points, points[:, :0], points[:, 0], points[:, 0]))) == 1


def test_a_way_that_cannot_be_measured_gets_a_warning():
    pooled, *_ = run(beside_a_slope(1200, lambda x: x[:, 1] - 4.0), replace(SMALL, budget=12_000))
    assert pooled.hazards[0].probability < 1e-7 < sf(4.0) < pooled.hazards[0].rules_out
    assert texts.UNMEASURED_WAY in pooled.warnings


def test_one_plain_way_gets_no_warning_and_rules_out_the_rest():
    pooled, outcome, _ = run(tail(1200, lambda x: x[:, 0], "above", 3.5), replace(SMALL, budget=12_000))
    assert pooled.warnings == () and pooled.hazards[0].rules_out < 0.1 * sf(3.5)
    assert 0.02 < outcome.evaluations.search / 12_000 < 0.05


def test_an_upper_bound_holds_for_a_narrow_hazard_that_nothing_finds():
    problem = tail(2, lambda x: np.where(np.abs(x[:, 1] - 1.0) < 2e-6, 5.0, np.tanh(x[:, 0])), "above", 2.0)
    (estimate,) = run(problem, Settings(particles=100, move="pcn"))[0].hazards
    assert estimate.probability == 0.0 and estimate.rules_out < 1e-9
    assert estimate.upper_bound == pytest.approx(1.0 - 0.05 ** (1 / 100))
    assert estimate.upper_bound > 4e-6 * stats.norm.pdf(1.0)


def test_a_bound_does_not_rest_on_a_milder_threshold_that_has_missed_a_way():
    problem = replace(beside_a_slope(2, lambda x: x[:, 1] - 4.0), hazard=Hazard("above", (5.0, 30.0)))
    settings = Settings(particles=100, move="pcn", risk=RiskSettings(steps=5, floor=1e-9))
    milder, rarer = run(problem, settings)[0].hazards
    assert milder.interval[1] < sf(4.0) and rarer.probability == 0.0
    assert rarer.upper_bound > sf(4.8) and rarer.upper_bound == pytest.approx(bounds.bound_after(100))


def test_nothing_broad_is_ruled_out_for_a_hazard_between_two_values():
    (estimate,) = run(tail(2, lambda x: x[:, 0], "between", 4.0, 4.1))[0].hazards
    assert estimate.rules_out == pytest.approx(bounds.bound_after(2500))


def test_a_small_budget_measures_a_second_way_and_owns_up_to_failures_that_it_cannot_measure():
    def quantity(x):
        return np.where(x[:, 2] < -3.5, np.nan, np.maximum(x[:, 0], 4.2 + 30.0 * (x[:, 1] - 4.0)))

    pooled, *_ = run(tail(3, quantity, "above", 4.2), replace(SMALL, budget=6000))
    assert_right(pooled.hazards[0], sf(4.0) + sf(4.2), cov=0.4)
    assert 0.1 < pooled.hazards[0].with_failures / sf(3.5) < 10.0 and pooled.warnings


def test_the_bounds_of_repeats_add_their_draws():
    assert bounds.joint_bound([bounds.bound_after(100), bounds.bound_after(50), 1.0]) == pytest.approx(
        stats.beta.isf(0.05, 1, 150)
    )


@pytest.mark.parametrize("with_data", [False, True])
def test_failures_beside_the_hazard_give_the_probability_both_ways(with_data):
    problem, working, both = FAILING
    if with_data:  # on an input of its own, so the answers stay; the forward run fails too
        data = Data(lambda x: np.where(x[:, :1] > 4.02, np.nan, x[:, 1:]), [0.5], 0.2)
        problem = replace(problem, simulator=replace(problem.simulator, likelihood=data))
    pooled, *_ = run(problem, Settings(budget=60_000))
    assert_right(pooled.hazards[0], working)
    assert pooled.hazards[0].with_failures == pytest.approx(both, rel=0.25)  # 4 errors of 1,800 draws
    assert any("model runs failed" in text for text in pooled.warnings)


def test_a_given_max_failed_holds_in_the_tail_too():
    with pytest.raises(RunError, match=r"max_failed = 0\.01"):
        solve(replace(FAILING[0], max_failed=0.01), SMALL)


def test_failures_that_only_the_search_meets():
    def failing_beyond(limit):
        def quantity(x):
            if (x[:, 1] > limit).any():
                raise ModelCodeError("math domain error")
            return x[:, 0]

        return run(tail(2, quantity, "above", 5.8))[0]

    remote, likelier = failing_beyond(8.0), failing_beyond(5.0)
    assert remote.warnings == () and remote.evaluations.failed == 0
    assert_right(remote.hazards[0], sf(5.8))
    assert likelier.warnings == (texts.FAILS_NEARBY,)
    assert likelier.hazards[0].with_failures == pytest.approx(sf(5.0), rel=0.35)  # 4 errors of 900 draws


@pytest.mark.parametrize(
    ("settings", "searched"),
    [
        (Settings(particles=100), True),
        (Settings(particles=100, risk=RiskSettings(steps=5)), False),
        (Settings(particles=100, risk=RiskSettings(steps=5, search=True)), True),
        (Settings(budget=5000, risk=RiskSettings(steps=5)), True),
        (Settings(budget=5000, risk=RiskSettings(search=False)), False),
    ],
)
def test_when_there_is_a_search(settings, searched):
    _, outcome, _ = run(tail(2, lambda x: x[:, 0], "above", 3.0), replace(settings, move="pcn"))
    assert (outcome.evaluations.search > 0) == searched


def test_a_search_that_resumes_with_other_numbers_starts_again_within_the_budget():
    problem, answer = PROBLEMS["steep-2"]
    sampler = recipes.plain(Context(problem, SMALL, Team.alone(), 1))
    state = sampler.start()
    while len(state.search.outputs) < 3:
        state, _ = sampler.step(state, lambda state=state: state.search.runs is not None)
    renamed = {name + "x": table for name, table in state.search.outputs.items()}  # as on another processor
    state = replace(state, search=replace(state.search, outputs=renamed))
    while not sampler.finished(state):
        state, _ = sampler.step(state)
    outcome = sampler.outcome(state)
    assert outcome.evaluations.runs <= SMALL.budget
    assert_right(pool([outcome], problem.hazard).hazards[0], answer)
