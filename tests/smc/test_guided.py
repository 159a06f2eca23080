"""Guided runs give the model's exact answers, whatever the twin gives."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import Data, Linear, Normal, simulator, solve
from scipy import stats
from twins import LinearTwin, linear_twin, on_a_sphere, with_twin

from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.conflicts import conflict
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.estimates.pool import average
from postrisk_mpi.smc.guided import heuristics
from postrisk_mpi.smc.guided.plan import Plan, why_unused
from postrisk_mpi.smc.guided.steps import inclusion_chances
from postrisk_mpi.smc.problem import Hazard, Problem
from postrisk_mpi.smc.settings import RiskSettings, Settings

FIELD = Linear(60, 6, std=0.05, correlated=True)
SETTINGS = Settings(budget=2000, twin_budget=60_000)


def guided(problem, settings=SETTINGS):
    outcome, state = solve(problem, settings, kind=recipes.guided)
    assert outcome.evaluations.runs <= settings.budget
    return outcome, state


def assert_near(point, probability, most=0.25):
    assert abs(point.log_probability - math.log(probability)) < 4 * math.sqrt(point.variance) < 4 * most


def without_data(quantity, slopes, hazard, **more):
    """The twin's branches are the first components times these slopes."""
    matrix = np.eye(40)[: len(slopes)] * np.array(slopes)[:, None]
    return Problem(
        Normal(40), simulator(quantity), hazard, twin=LinearTwin(matrix, None, len(slopes), **more)
    )


TWINS = {
    "exact": {},
    "slopes wrong by a tenth": {"error": 0.1},
    "slopes wrong by three tenths": {"error": 0.3},
    "shifted by ten errors": {"offset": 0.5},
    "with waves that the model lacks": {"wiggle": 0.03},
}


@pytest.mark.parametrize("twin", TWINS)
def test_the_probabilities_and_the_posterior_are_those_of_the_model(twin):
    outcome, state = guided(with_twin(FIELD, 1e-3, 1e-6, **TWINS[twin]))
    assert outcome.evaluations.twin > 50_000 and not any("given up" in text for text in outcome.warnings)
    for point, probability in zip(outcome.hazards, (1e-3, 1e-6), strict=True):
        assert_near(point, probability, most=0.4)
    hazardous = state.chains.particles.flat()
    assert (FIELD.quantity(hazardous.states) >= FIELD.law.isf(1e-6)).all()
    np.testing.assert_allclose(hazardous.predictions, FIELD.data.forward(hazardous.states))


def test_an_exact_twin_saves_most_of_the_budget_and_raises_no_warning():
    outcome, _ = guided(with_twin(FIELD, 1e-6))
    assert outcome.evaluations.runs - outcome.evaluations.search < 800 and not outcome.warnings
    assert outcome.diagnostics["twin_mismatch"] < 1e-6 and outcome.diagnostics["twin_scatter"] < 1e-6
    for point in outcome.curve[::3]:
        assert_near(point, FIELD.law.sf(math.log(point.level)))


def test_without_a_hazard_the_particles_are_the_models_posterior():
    _, state = guided(with_twin(FIELD, error=0.2))
    fitted, count = state.chains.particles.flat().states @ FIELD.sensors.T, state.posterior.effective_runs
    spreads = np.sqrt(np.diag(FIELD.sensors @ FIELD.covariance @ FIELD.sensors.T))
    assert count > 300
    # Resampling doubles the variance at most.
    assert (np.abs(fitted.mean(axis=0) - FIELD.sensors @ FIELD.mean) < 4 * spreads * (2 / count) ** 0.5).all()
    np.testing.assert_allclose(fitted.std(axis=0), spreads, rtol=4 * count**-0.5)


def test_a_steep_branch_that_starts_far_below_is_followed_too():
    def quantity(x):
        return np.maximum(x[:, 0], 8.0 * x[:, 1] - 30.0)

    problem = without_data(quantity, [1.0, 8.0], Hazard("above", (6.0,)), offset=np.array([0.0, -30.0]))
    assert_near(guided(problem)[0].hazards[0], 3.39866e-6)


def test_two_equal_pathways_are_both_counted_and_listed():
    problem = without_data(
        lambda x: x[:, :2].min(axis=1), [1.0, 1.0], Hazard("below", (-4.0,)), reduction="lowest"
    )
    outcome, _ = guided(problem)
    assert_near(outcome.hazards[0], 1 - stats.norm.cdf(4.0) ** 2)
    assert len(outcome.ways) == 2


def test_a_hazard_that_needs_both_branches():
    problem = without_data(
        lambda x: x[:, :2].min(axis=1), [1.0, 1.0], Hazard("above", (2.5,)), reduction="lowest"
    )
    assert_near(guided(problem)[0].hazards[0], stats.norm.sf(2.5) ** 2)


@pytest.mark.parametrize("threshold", [-5.0, -1.0, 0.5])
def test_a_hazard_that_is_not_rare(threshold):
    (point,) = guided(without_data(lambda x: x[:, 0], [1.0], Hazard("above", (threshold,))))[0].hazards
    error = abs(point.log_probability - stats.norm.logsf(threshold))
    assert error < 4 * math.sqrt(point.variance) + 1e-6 and point.variance < 0.1**2


def test_a_threshold_that_the_model_cannot_reach_gives_a_bound_and_a_warning():
    outcome, _ = guided(without_data(lambda x: np.minimum(x[:, 0], 3.0), [1.0], Hazard("above", (2.0, 3.5))))
    assert_near(outcome.hazards[0], stats.norm.sf(2.0))
    assert outcome.hazards[1].log_probability == -math.inf and outcome.hazards[1].upper_bound < 0.003
    assert warnings.TWIN_NEVER_REACHED in outcome.warnings


def test_a_quantity_that_is_infinite_in_most_of_the_posterior():
    """As a time of arrival is, where the plume does not arrive while the model runs."""
    problem = without_data(
        lambda x: np.where(x[:, 0] < -3.0, x[:, 0], np.inf), [1.0], Hazard("below", (-4.0,))
    )
    assert_near(guided(problem)[0].hazards[0], stats.norm.sf(4.0))


def test_failed_runs_are_left_out_and_measured():
    problem = without_data(
        lambda x: np.where(x[:, 0] > 4.02, np.nan, x[:, 0]), [1.0], Hazard("above", (4.0,))
    )
    outcome, _ = guided(problem)
    assert_near(outcome.hazards[0], 2.57225e-6, most=0.5)
    assert outcome.failing == pytest.approx(stats.norm.sf(4.02), rel=0.5)


def test_a_jump_of_the_model_in_the_tail_spoils_no_milder_threshold_and_is_named():
    """As when a well's cell goes dry: the heads no longer fit, and the twin knows nothing of it."""
    edge = FIELD.law.isf(1e-5)

    def forward(states):
        return FIELD.data.forward(states) + 1.0 * (FIELD.quantity(states) > edge)[:, None]

    data = Data(forward, FIELD.data.values, FIELD.data.std)
    model = simulator(lambda x: np.exp(FIELD.quantity(x)), data)
    outcome, _ = guided(replace(with_twin(FIELD, 1e-3, 1e-7), simulator=model))
    assert_near(outcome.hazards[0], 1e-3 - 1e-5)
    assert outcome.hazards[1].log_probability < math.log(1e-30)
    assert warnings.MODEL_JUMPS in outcome.warnings


def test_chains_go_round_a_thin_curved_posterior():
    """Without a widened frame they stay where tempering left them."""
    squared = np.linspace(9.5, 10.5, 201)
    weights = stats.chi2.pdf(squared, 10) * stats.norm.pdf(squared, 10.0, 0.1)
    exact = np.average(stats.beta.sf(2.6**2 / squared, 0.5, 4.5) / 2, weights=weights)
    settings = replace(SETTINGS, twin_budget=300_000)
    outcomes = [solve(on_a_sphere(2.6), settings, seed, kind=recipes.guided)[0] for seed in (1, 2)]
    assert_near(average(outcomes, [1.0, 1.0]).hazards[0], exact)
    assert not any(outcome.warnings or "modes" in outcome.diagnostics for outcome in outcomes)


def test_short_steps_give_a_warning_about_the_error_bar(monkeypatch):
    monkeypatch.setattr(heuristics, "LONGEST_ANGLE", 0.2)
    monkeypatch.setattr(heuristics, "MOST_LEAPS", 4)
    outcome, _ = guided(with_twin(FIELD, 1e-2))
    assert outcome.warnings == (warnings.STIFF_TWIN,)
    assert_near(outcome.hazards[0], 1e-2)


def test_a_twin_that_is_merely_rough_raises_no_such_warning():
    problem = without_data(lambda x: 0.96 * x[:, 0] + 0.28 * x[:, 1], [1.0], Hazard("above", (4.5,)))
    outcome, _ = guided(problem)
    assert_near(outcome.hazards[0], stats.norm.sf(4.5), most=0.5)
    assert warnings.TWIN_LACKS_PATHWAY not in outcome.warnings


def test_a_twin_that_ranks_nothing_is_given_up():
    problem = without_data(lambda x: x[:, 5], [1.0], Hazard("above", (2.0,)))
    outcome, _ = guided(problem, replace(SETTINGS, budget=8000))
    assert any("twin was given up" in text for text in outcome.warnings)
    assert_near(outcome.hazards[0], stats.norm.sf(2.0))


def rounds_of_real_runs(outcome):
    return sum(record.stage == "model" for record in outcome.history)


@pytest.mark.parametrize(
    ("problem", "most_rounds"),
    [
        (
            FIELD.problem(1e-5, twin=linear_twin(FIELD)),
            4,
        ),  # two at the posterior, the pilot's and the levels'
        (FIELD.problem(1e-5, twin=linear_twin(FIELD, error=0.05)), 9),
        (with_twin(FIELD, 1e-5), 11),  # the twin's values are not the model's, so no run of the pilot waits
    ],
    ids=["exact", "nearly exact", "right only in order"],
)
def test_real_runs_are_made_in_few_rounds_with_the_same_result(monkeypatch, problem, most_rounds):
    found = []
    for room in (0, 120 * FIELD.prior.size, heuristics.WAITING_NUMBERS):
        monkeypatch.setattr(heuristics, "WAITING_NUMBERS", room)
        outcome, state = guided(problem, replace(SETTINGS, twin_budget=30_000))
        particles = state.chains.particles.states.tobytes()
        found.append((rounds_of_real_runs(outcome), (outcome.curve, outcome.evaluations, particles)))
    (at_once, expected), (with_little_room, second), (with_room, third) = found
    assert second == third == expected
    assert at_once > with_little_room > with_room and with_room <= most_rounds


def test_a_model_that_outruns_its_twin_in_the_tail_ends_the_pilot_there():
    """The two agree in the posterior, so the pilot's runs wait until the twin itself reaches 6."""
    problem = without_data(
        lambda x: x[:, 0] + 9.0 * np.maximum(x[:, 0] - 3.5, 0.0), [1.0], Hazard("above", (6.0,))
    )
    outcome, state = guided(problem)
    assert_near(outcome.hazards[0], stats.norm.sf(3.75))
    walked = sum(record.stage == "pilot" for record in outcome.history) - 2  # but at the posterior, twice
    assert len(state.pilot.ladder.levels) < walked - 1


def test_chances_add_up_to_the_count_and_never_pass_one():
    chances = inclusion_chances(np.array([100.0, 30.0, 1.0, 1.0, 2.0, 0.0]), 3)
    np.testing.assert_allclose(chances, [1.0, 1.0, 0.25, 0.25, 0.5, 0.0])
    assert inclusion_chances(np.array([1.0, 0.0, 5.0]), 9).tolist() == [1.0, 0.0, 1.0]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (Settings(twin=False), "sampler.twin is false"),
        (Settings(particles=50), "sampler.particles"),
        (Settings(risk=RiskSettings(steps=3)), "[risk]"),
    ],
)
def test_keys_of_the_other_sampler_keep_their_meaning(settings, reason):
    problem = with_twin(FIELD, 1e-3)
    assert why_unused(problem, Settings()) is None and reason in why_unused(problem, settings)
    assert "has no effect" in conflict(problem, replace(settings, twin_budget=50_000))


def test_a_large_budget_buys_many_gradients_only_beside_an_executable():
    inside = with_twin(FIELD, 1e-3)
    outside = replace(inside, simulator=replace(inside.simulator, batch=1))
    planned = [
        [Plan.of(problem, Settings(budget=budget)).gradients for budget in (100, 2000, 20_000, 500_000)]
        for problem in (inside, outside)
    ]
    assert planned == [[30_000, 150_000, 150_000, 500_000], [30_000, 150_000, 1_500_000, 3_000_000]]


def test_few_unknowns_use_the_twin_only_on_request():
    problem = with_twin(Linear(6, 2), 1e-3)
    assert "at most 24" in why_unused(problem, Settings()) and not why_unused(problem, Settings(twin=True))


def test_the_mean_over_seeds_is_the_exact_probability_although_the_twin_is_wrong():
    problem, settings = with_twin(FIELD, 1e-4, error=0.1), Settings(budget=2000, twin_budget=30_000)
    outcomes = [solve(problem, settings, seed, kind=recipes.guided)[0] for seed in range(16)]
    assert all("twin_mismatch" in outcome.diagnostics for outcome in outcomes)
    ratios = np.exp([outcome.hazards[0].log_probability for outcome in outcomes]) / 1e-4
    assert stats.sem(ratios) < 0.04, "too noisy to show a bias"
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_each_step_reports_the_level_that_has_its_probability():
    """Also in the pilot, whose real runs wait, so that the model has not been that far yet."""
    problem = FIELD.problem(1e-6, twin=linear_twin(FIELD))
    outcome, _ = guided(problem, Settings(budget=2000, twin_budget=30_000))
    for stage in ("pilot", "risk"):
        steps = [one for one in outcome.history if one.stage == stage and one.log_probability < 0.0]
        levels = np.array([one.level for one in steps])
        assert len(steps) > 4 and (np.diff(levels) > 0).all()
        scores = stats.norm.isf(np.exp([one.log_probability for one in steps]))
        np.testing.assert_allclose((levels - FIELD.law.mean()) / FIELD.law.std(), scores, atol=0.5)
