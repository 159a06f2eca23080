"""Weighted draws give the exact answers with few gradients, or leave the problem to the chains."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import Linear, simulator, solve
from scipy import stats
from twins import by_formula, linear_twin, on_a_sphere, with_hidden_way, with_twin, with_two_modes

from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import heuristics
from postrisk_mpi.smc.guided.draws.preview import first_estimates
from postrisk_mpi.smc.guided.plan import Plan, tries_draws
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Context

FIELD = Linear(60, 6, std=0.05, correlated=True)
SETTINGS = Settings(budget=2000)
NODES = np.linspace(-9.0, 9.0, 721)
DENSITY = stats.norm.pdf(NODES) * (NODES[1] - NODES[0])
sf = stats.norm.sf


def guided(problem, seed=1, settings=SETTINGS, **more):
    return solve(problem, settings, seed, kind=recipes.guided, **more)


def by_draws(outcome):
    return not any(record.stage in ("risk", "pilot") for record in outcome.history)


def assert_unbiased(outcomes, *probabilities):
    """The mean over the seeds is the answer, and the runs' own errors are about their spread."""
    for number, exact in enumerate(probabilities):
        points = [outcome.hazards[number] for outcome in outcomes]
        ratios = np.exp([point.log_probability for point in points]) / exact
        own = math.sqrt(np.mean([point.variance for point in points]))
        assert own < 0.16
        assert abs(ratios.mean() - 1.0) < 4.0 * own / math.sqrt(len(points))
        assert ratios.std() < 1.6 * own


def sheet(x):
    return x[:, 0] * np.exp(0.25 * x[:, 1]) + 0.1 * x[:, 1] ** 2


def on_a_curved_sheet(*thresholds):
    """Return the problem, its probabilities and its log evidence. The datum is 0.5, with a std of 0.01."""
    problem = by_formula(
        lambda x: np.exp(0.3 * (x[:, 0] + x[:, 1] + x[:, 2])),
        *np.exp(0.3 * np.array(thresholds)),
        predict=sheet,
        datum=(0.5, 0.01),
    )
    # Given the second component, the datum is linear in the first.
    slope = np.exp(0.25 * NODES)
    rest = 0.5 - 0.1 * NODES**2
    variance = slope**2 + 0.01**2
    weights = DENSITY * stats.norm.pdf(rest, scale=np.sqrt(variance))
    mean = slope * rest / variance + NODES
    spread = np.sqrt(1.0 + 0.01**2 / variance)
    exact = [np.average(sf(threshold, mean, spread), weights=weights) for threshold in thresholds]
    return problem, exact, math.log(weights.sum())


def test_a_precise_datum_on_a_curved_sheet():
    problem, exact, log_evidence = on_a_curved_sheet(3.5, 5.5)
    outcomes = [guided(problem, seed)[0] for seed in range(20)]
    assert all(by_draws(outcome) and not outcome.warnings for outcome in outcomes)
    assert max(outcome.evaluations.twin for outcome in outcomes) < 10_000
    assert_unbiased(outcomes, *exact)
    evidences = [outcome.log_evidence for outcome in outcomes]
    assert abs(np.mean(evidences) - log_evidence) < 4.0 * stats.sem(evidences) < 0.1


@pytest.mark.parametrize(
    "wrong", [{}, {"error": 0.1}, {"offset": 0.5}], ids=["exact", "wrong slopes", "shifted by ten errors"]
)
def test_the_answer_and_the_realisations_are_the_models_whatever_the_twin_gives(wrong):
    problem = FIELD.problem(1e-3, 1e-6, twin=linear_twin(FIELD, **wrong))
    runs = [guided(problem, seed) for seed in range(10)]
    assert sum(by_draws(outcome) for outcome, _ in runs) > 7
    assert_unbiased([outcome for outcome, _ in runs], 1e-3, 1e-6)
    hazardous = runs[0][1].chains.particles.flat()
    assert (FIELD.quantity(hazardous.states) >= FIELD.law.isf(1e-6)).all()
    np.testing.assert_allclose(hazardous.predictions, FIELD.data.forward(hazardous.states))


def test_the_curve_is_right_from_the_posterior_to_the_threshold():
    outcome, _ = guided(FIELD.problem(1e-6, twin=linear_twin(FIELD)))
    errors = np.array([point.log_probability - FIELD.law.logsf(point.level) for point in outcome.curve])
    assert by_draws(outcome) and len(errors) > 12 and outcome.curve[0].log_probability > math.log(0.5)
    assert (np.abs(errors) < 4.0 * np.sqrt([point.variance for point in outcome.curve]) + 0.02).all()


def test_a_twin_that_is_right_only_in_order_gets_a_second_ladder():
    outcomes = [guided(with_twin(FIELD, 1e-5), seed)[0] for seed in range(6)]
    assert sum(map(by_draws, outcomes)) > 3
    assert_unbiased(outcomes, 1e-5)


def bent(bend):
    """The hazard's edge bends by so much towards the prior's mean, at four deviations."""
    problem = by_formula(lambda x: x[:, 0] + bend / 8.0 * x[:, 1] ** 2, 4.0)
    return problem, DENSITY @ sf(4.0 - bend / 8.0 * NODES**2)


def test_draws_are_widened_where_the_hazard_bends_towards_the_mean():
    problem, exact = bent(0.7)
    stored = []
    outcomes = [
        guided(problem, seed, watch=lambda state, _: stored.append(state.draws))[0] for seed in range(12)
    ]
    assert sum(map(by_draws, outcomes)) > 8
    assert_unbiased(outcomes, exact)
    widest = max(draws.anchors[-1].frame.variances.max() for draws in stored if draws and draws.anchors)
    assert widest == pytest.approx(1.0 / (1.0 - 0.7), rel=0.05)


def either(*probabilities):
    return 1.0 - math.prod(1.0 - probability for probability in probabilities)


LEFT_TO_THE_CHAINS = {
    "a saddle between two likeliest points": bent(1.3),
    "two modes": (
        with_two_modes(5.0, low=-1.0, high=2.0),
        np.average(sf([5.5, 4.0]), weights=[math.exp(1.5), 1]),
    ),
    "a second pathway": (
        by_formula(lambda x: np.maximum(x[:, 0], 20.0 * (x[:, 1] - 4.0) + 4.5), 4.5),
        either(sf(4.5), sf(4.0)),
    ),
    "a second pathway in a like direction": (
        by_formula(lambda x: np.maximum(x[:, 0], 4.5 + 9.0 * (0.8 * x[:, 0] + 0.6 * x[:, 1] - 4.5)), 4.5),
        2.0 * sf(4.5) - stats.multivariate_normal(cov=[[1.0, 0.8], [0.8, 1.0]]).cdf([-4.5, -4.5]),
    ),
    "a pathway that the twin lacks": (with_hidden_way(4.5), either(sf(4.5), sf(4.0))),
    "no slope at the mode": (by_formula(lambda x: np.maximum(x[:, 1], 3.0), 4.0), sf(4.0)),
}


@pytest.mark.parametrize("name", LEFT_TO_THE_CHAINS)
def test_what_one_anchor_cannot_cover_is_left_to_the_chains(name, monkeypatch):
    monkeypatch.setattr(heuristics, "GRADIENTS_PER_RUN", 25)
    problem, exact = LEFT_TO_THE_CHAINS[name]
    outcome, _ = guided(problem)
    (point,) = outcome.hazards
    assert not by_draws(outcome) and outcome.evaluations.runs <= SETTINGS.budget
    assert abs(point.log_probability - math.log(exact)) < 4.0 * math.sqrt(point.variance) < 1.2


def test_a_jump_of_the_model_in_the_first_batch_does_not_discredit_the_twin():
    """As when a well stops, and its head recovers."""
    problem = by_formula(
        lambda x: np.where(x[:, 0] > 4.3, -9.0, x[:, 0]), 4.0, twin_quantity=lambda x: x[:, 0]
    )
    engine = recipes.guided(Context(problem, SETTINGS, Team.alone(), 1))
    state = engine.start()
    while state.draws:
        state, _ = engine.step(state)
    assert state.step == "pilot again"
    assert engine.step(state)[1].stage == "pilot"


def test_a_sphere_is_given_up_before_any_run_of_the_model():
    engine = recipes.guided(Context(on_a_sphere(2.6), SETTINGS, Team.alone(), 1))
    state = engine.start()
    while state.draws:
        state, _ = engine.step(state)
    assert state.step == "draw" and not engine.outcome(state).evaluations.runs


@pytest.mark.parametrize("threshold", [-5.0, -1.0, 0.5, 2.0])
def test_a_hazard_that_is_not_rare(threshold):
    outcomes = [guided(by_formula(lambda x: x[:, 0], threshold), seed)[0] for seed in range(6)]
    points = [outcome.hazards[0] for outcome in outcomes]
    own = math.sqrt(np.mean([point.variance for point in points]) / len(points))
    assert all(map(by_draws, outcomes)) and own < 0.05
    assert (
        abs(np.mean([point.log_probability for point in points]) - stats.norm.logsf(threshold))
        < 4 * own + 1e-6
    )


def test_failed_runs_are_left_out_and_measured_in_the_posterior_too():
    """The model fails on 16 % of the posterior, and on 35 % of the hazard."""

    def quantity(x):
        return np.where(x[:, 1] > 1.0, np.nan, x[:, 0] + 0.15 * x[:, 1])

    problem = by_formula(quantity, 4.0, twin_quantity=lambda x: x[:, 0] + 0.15 * x[:, 1])
    outcomes = [guided(replace(problem, max_failed=1.0), seed)[0] for seed in range(12)]
    assert all(map(by_draws, outcomes))
    assert np.mean([outcome.failing for outcome in outcomes]) == pytest.approx(sf(1.0), rel=0.2)
    working = np.linspace(-9.0, 1.0, 4001)
    assert_unbiased(outcomes, np.average(sf(4.0 - 0.15 * working), weights=stats.norm.pdf(working)))


@pytest.mark.parametrize("milder", [(), (math.tanh(0.3),)])
def test_a_threshold_out_of_reach_is_bounded_by_a_rare_level(milder):
    outcome, state = guided(by_formula(lambda x: np.tanh(x[:, 0] / 10.0), *milder, 1.5))
    assert by_draws(outcome) and warnings.TWIN_NEVER_REACHED in outcome.warnings
    assert outcome.hazards[-1].log_probability == -math.inf and outcome.hazards[-1].upper_bound < 1e-6
    for point in (outcome.curve[-1], *outcome.hazards[:-1]):
        exact = stats.norm.logsf(10.0 * math.atanh(point.level))
        assert abs(point.log_probability - exact) < 4.0 * math.sqrt(point.variance) < 0.8
    assert outcome.curve[-1].log_probability < math.log(1e-9)
    if milder:
        assert outcome.hazard_level == milder[0] and (state.chains.particles.states[..., 0] >= 3.0).all()


def test_a_way_that_the_twin_lacks_is_found_beside_a_threshold_that_seems_out_of_reach(monkeypatch):
    monkeypatch.setattr(heuristics, "GRADIENTS_PER_RUN", 25)
    problem = by_formula(
        lambda x: np.where(x[:, 1] > 4.0, 2.0, np.tanh(x[:, 0] / 10.0)),
        1.5,
        twin_quantity=lambda x: np.tanh(x[:, 0] / 10.0),
    )
    (point,) = guided(problem)[0].hazards
    assert abs(point.log_probability - stats.norm.logsf(4.0)) < 4.0 * math.sqrt(point.variance) < 1.2


def test_without_a_hazard_the_particles_are_the_posterior():
    problem, _, _ = on_a_curved_sheet(3.0)
    problem = replace(problem, hazard=None, simulator=simulator(None, problem.simulator.likelihood))
    outcome, state = guided(problem)
    states = state.chains.particles.flat().states
    assert by_draws(outcome) and state.posterior.effective_runs > 1000
    assert sheet(states).mean() == pytest.approx(0.5, abs=0.002)
    assert sheet(states).std() == pytest.approx(0.01, rel=0.1)


def test_another_question_goes_on_from_the_same_draws():
    stored = []
    first = FIELD.problem(1e-3, twin=linear_twin(FIELD))
    engine = recipes.guided(Context(first, SETTINGS, Team.alone(), 1))
    state = engine.start()
    while not stored:
        state, record = engine.step(state)
        stored += [state] * (record.milestone == "posterior")
    second = replace(first, hazard=Hazard("below", (FIELD.law.ppf(1e-5),)))
    engine = recipes.guided(Context(second, SETTINGS, Team.alone(), 1))
    state = engine.reuse(state)
    while not engine.finished(state):
        state, _ = engine.step(state)
    outcome = engine.outcome(state)
    assert by_draws(outcome)
    assert abs(outcome.hazards[0].log_probability - math.log(1e-5)) < 4 * math.sqrt(
        outcome.hazards[0].variance
    )


def test_a_target_error_is_reached_with_more_draws():
    problem, exact, _ = on_a_curved_sheet(5.5)
    outcome, _ = guided(problem, settings=Settings(target_cov=0.04))
    assert by_draws(outcome) and not outcome.warnings
    assert abs(outcome.hazards[0].log_probability - math.log(exact[0])) < 4 * 0.04


def test_heavy_tailed_errors_and_a_twin_budget_ask_for_chains():
    problem = with_twin(FIELD, 1e-3)
    student = replace(problem.twin, errors=Noise(FIELD.data.values, FIELD.data.std, dof=4.0))
    assert tries_draws(problem, SETTINGS)
    assert not tries_draws(replace(problem, twin=student), SETTINGS)
    assert not tries_draws(problem, replace(SETTINGS, twin_budget=50_000))


def test_a_dear_twin_gets_less_work():
    problem = with_twin(FIELD, 1e-3)
    cheap, dear = (Plan.of(replace(problem, twin_price=price), SETTINGS) for price in (0.01, 0.4))
    assert (cheap.twin_error, dear.twin_error) == pytest.approx((0.1, 0.15), abs=0.005)
    assert 4 * dear.wide_draws <= cheap.wide_draws


def test_the_first_estimate_is_exact_for_a_linear_model_and_near_for_a_curved_one():
    linear = FIELD.problem(1e-2, 1e-7, twin=linear_twin(FIELD))
    assert first_estimates(linear, SETTINGS).probabilities == pytest.approx((1e-2, 1e-7), rel=1e-3)
    curved, exact, _ = on_a_curved_sheet(3.5, 5.5)
    assert first_estimates(curved, SETTINGS).probabilities == pytest.approx(exact, rel=0.4)
    assert first_estimates(bent(1.3)[0], SETTINGS) is None
