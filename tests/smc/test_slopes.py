"""The slopes move: what it learns of the score, and what that gains."""

from dataclasses import replace

import numpy as np
import pytest
from problems import Linear, simulator, solve, tail
from scipy import stats

from postrisk_mpi.smc.kernels import truncated
from postrisk_mpi.smc.kernels.registry import choose
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.settings import RiskSettings, Settings
from postrisk_mpi.smc.surrogates.score import corrected_slope, straightened

LEVELS_ONLY = RiskSettings(search=False)


@pytest.mark.parametrize("bound", [-3.0, 0.5, 30.0])
def test_a_truncated_step_keeps_the_truncated_normal(bound):
    generator, law = np.random.default_rng(1), stats.truncnorm(bound, np.inf)
    old, bounds = law.rvs(4000, random_state=generator), np.full(4000, bound)
    new = truncated.stepped(old, bounds, 0.6, generator.normal(size=4000))
    assert stats.kstest(new, law.cdf).pvalue > 1e-3
    assert stats.spearmanr(old, new).statistic == pytest.approx(0.58, abs=0.05)


@pytest.mark.parametrize(
    "bent", [lambda q: q, np.exp, lambda q: -np.exp(-q)], ids=["line", "convex", "concave"]
)
def test_a_few_components_are_found_among_many_on_any_scale(bent):
    states, truth = np.random.default_rng(2).normal(size=(200, 400)), np.zeros(400)
    truth[[3, 50, 51]] = 0.8, -0.4, 0.4
    scores = bent(states @ truth)
    slope = corrected_slope(np.zeros(400), states, scores)
    assert slope.gradient @ truth > 0.97 * np.linalg.norm(slope.gradient) * np.linalg.norm(truth)
    assert np.corrcoef(straightened(slope.scale, scores), states @ truth)[0, 1] > 0.99


def test_flat_or_failed_scores_teach_nothing():
    states = np.random.default_rng(3).normal(size=(50, 5))
    for score in (1.0, np.nan, -np.inf):
        assert corrected_slope(np.zeros(5), states, np.full(50, score)) is None


def test_it_is_chosen_where_sizes_are_free_and_every_step_knows_the_real_score():
    problem = Linear(400, 3).problem(0.01)
    assert choose(problem, Settings(), 100).name == "slopes"
    assert choose(problem, Settings(particles=100), 100).name == "secant"
    assert choose(problem, Settings(risk=RiskSettings(posterior_steps=2)), 100).name == "secant"
    assert choose(replace(problem, screen=problem.simulator), Settings(), 100).name == "secant"


def test_a_lognormal_quantity_of_a_field_needs_far_fewer_runs_than_with_secant_steps():
    linear = Linear(60, 4, std=0.05, correlated=True)
    problem = replace(
        linear.problem(1e-6),
        simulator=simulator(lambda x: np.exp(linear.quantity(x) / linear.law.std()), linear.data),
        hazard=Hazard("above", (float(np.exp(linear.law.isf(1e-6) / linear.law.std())),)),
    )
    points = {}
    for move in ("slopes", "secant"):
        outcome, state = solve(problem, Settings(budget=20_000, move=move, risk=LEVELS_ONLY))
        (points[move],) = outcome.hazards
        assert state.budget.spent <= 20_000
    found = points["slopes"]
    assert abs(found.log_probability - np.log(1e-6)) < 4 * np.sqrt(found.variance)
    assert found.variance < points["secant"].variance / 3


def test_it_needs_no_data():
    problem = tail(50, lambda x: x[:, :9].sum(axis=1) / 3, "below", -4.0)
    (point,) = solve(problem, Settings(budget=8000, move="slopes", risk=LEVELS_ONLY))[0].hazards
    assert abs(point.log_probability - stats.norm.logsf(4.0)) < 4 * np.sqrt(point.variance) < 1.0
