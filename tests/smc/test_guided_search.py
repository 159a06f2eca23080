"""A guided run finds the modes and pathways that its chains would miss, or says that it could not."""

import math
from dataclasses import replace

import numpy as np
import pytest
from problems import Data, Linear, simulator, solve
from scipy import integrate, stats
from twins import LinearTwin, by_formula, with_hidden_way, with_two_modes

from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.guided.correction import fit_correction
from postrisk_mpi.smc.guided.search import classifier
from postrisk_mpi.smc.problem import Hazard, Problem
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Context

SETTINGS = Settings(budget=2000, twin_budget=30_000)
sf = stats.norm.sf


def guided(problem, seed=1, settings=SETTINGS, **more):
    outcome, state = solve(problem, settings, seed, kind=recipes.guided, **more)
    assert outcome.evaluations.runs <= settings.budget
    return outcome, state


def either(*probabilities):
    return 1.0 - math.prod(1.0 - probability for probability in probabilities)


def of_modes(threshold, low, high):
    weights = stats.norm.pdf([low, high])
    return float(np.average(sf(threshold - 0.5 * np.array([low, high])), weights=weights))


def leak(x):
    return 100.0 * np.exp(0.07 * x[:, 0]) + 0.002 * 10.0 ** x[:, 1]


def of_leak(threshold):
    def beyond(x):
        left = threshold - 0.002 * 10.0**x
        return stats.norm.pdf(x) * sf(math.log(left / 100.0) / 0.07)

    end = math.log10(threshold / 0.002)
    return integrate.quad(beyond, -8.0, end - 1e-9, points=[end - 1.0, end - 0.2], epsabs=0.0)[0] + sf(end)


KNOWN = {
    "a sum with one heavy tail": (by_formula(leak, 150.0), of_leak(150.0)),
    "a steep way within one branch": (
        by_formula(lambda x: np.maximum(x[:, 0], 20.0 * (x[:, 1] - 4.0) + 4.5), 4.5),
        either(sf(4.5), sf(4.0)),
    ),
    "a way beside a flat start": (by_formula(lambda x: np.maximum(x[:, 1], 3.0), 4.0), sf(4.0)),
    "a jump of the twin at the threshold": (
        by_formula(lambda x: x[:, 0] - 3.0 * (x[:, 0] < 5.0), 5.0),
        sf(5.0),
    ),
    "a jump that the twin lacks": (with_hidden_way(4.5), either(sf(4.5), sf(4.0))),
    "a slope that the twin lacks": (
        by_formula(lambda x: np.maximum(x[:, 0], 3.0 * x[:, 1] - 7.5), 4.5, twin_quantity=lambda x: x[:, 0]),
        either(sf(4.5), sf(4.0)),
    ),
    "two equal modes": (with_two_modes(5.0), of_modes(5.0, -2.0, 2.0)),
    "a minor mode that holds the hazard": (with_two_modes(4.0, low=-2.0, high=4.5), of_modes(4.0, -2.0, 4.5)),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_mean_over_seeds_is_the_exact_probability(name):
    problem, exact = KNOWN[name]
    outcomes = [guided(problem, seed)[0] for seed in range(5)]
    ratios = np.exp([outcome.hazards[0].log_probability for outcome in outcomes]) / exact
    own_error = math.sqrt(np.mean([outcome.hazards[0].variance for outcome in outcomes]) / len(outcomes))
    assert own_error < 0.1, "too noisy to show a bias"
    assert abs(ratios.mean() - 1.0) < 4.0 * own_error
    assert all(outcome.rules_out[0] < exact for outcome in outcomes)
    assert not any("twin-given-up" in [warning.code for warning in outcome.warnings] for outcome in outcomes)


def test_a_model_with_its_own_gradient_keeps_to_its_budget_over_several_modes():
    problem = with_two_modes(5.0, is_model=True)
    (point,) = guided(problem, settings=Settings(budget=40_000))[0].hazards
    assert (
        abs(point.log_probability - math.log(of_modes(5.0, -2.0, 2.0))) < 4 * math.sqrt(point.variance) < 1.2
    )


def test_the_posterior_and_the_evidence_hold_every_mode_by_its_weight():
    stored = {}

    def watch(state, record):
        if record.milestone:
            assert record.milestone not in stored
            stored[record.milestone] = state.chains.particles.flat().states.copy()

    outcome, _ = guided(with_two_modes(5.0, low=-1.0, high=2.0), watch=watch)
    densities = stats.norm.pdf([-1.0, 2.0]) / 3.0  # over the slope of the prediction
    assert outcome.diagnostics["modes"] == 2
    assert outcome.log_evidence == pytest.approx(math.log(densities.sum()), abs=0.25)
    assert np.mean(stored["posterior"][:, 0] > 0.5) == pytest.approx(densities[1] / densities.sum(), rel=0.3)
    assert (0.5 * stored["hazard"][:, 0] + stored["hazard"][:, 1] >= 5.0).all()
    assert np.mean(stored["hazard"][:, 0] > 0.5) > 0.9


def test_modes_are_pooled_without_a_hazard_too():
    problem = with_two_modes(5.0)
    outcome, state = guided(
        replace(problem, hazard=None, simulator=simulator(None, problem.simulator.likelihood))
    )
    assert outcome.finished and np.mean(state.chains.particles.states[..., 0] > 0.0) == pytest.approx(
        0.5, abs=0.12
    )


def test_a_run_that_is_under_way_reports_no_single_modes_answer():
    problem = with_two_modes(5.0)
    engine = recipes.guided(Context(problem, SETTINGS, Team.alone(), 1))
    state = engine.start()
    while not engine.finished(state):
        assert engine.outcome(state).hazards == (None,)
        state, _ = engine.step(state)
    assert engine.reuse(state) is None


def test_a_way_in_too_many_directions_to_learn_gets_a_grave_warning():
    def quantity(x):
        return np.where(x[:, 1:].sum(axis=1) > 3.5 * math.sqrt(2999), 9.0, x[:, 0])

    outcome, _ = guided(by_formula(quantity, 4.5, twin_quantity=lambda x: x[:, 0], size=3000))
    assert warnings.UNMEASURED_WAY_WITH_TWIN in outcome.warnings
    assert outcome.rules_out[0] > 0.1 * sf(3.5)


def test_a_jump_that_a_models_own_gradient_cannot_show_is_left_to_the_plain_sampler():
    problem = with_hidden_way(4.5)
    model = problem.simulator.quantity
    problem = replace(
        problem, twin=replace(problem.twin, quantity=lambda x: model(x, math.inf)[0], is_model=True)
    )
    outcome, _ = guided(problem, settings=Settings(budget=100_000))
    assert math.exp(outcome.hazards[0].log_probability) == pytest.approx(either(sf(4.5), sf(4.0)), rel=0.3)


def test_a_threshold_out_of_reach_gets_a_bound_below_the_milder_ones_probability():
    problem = by_formula(lambda x: np.tanh(x[:, 0] / 10.0), math.tanh(0.3), 1.5)
    milder, unreached = pool([guided(problem)[0]], problem.hazard).hazards
    assert milder.interval[0] < 1.3 * sf(3.0) and milder.interval[1] > 0.7 * sf(3.0)
    assert unreached.probability == 0.0 and unreached.upper_bound < 1e-6
    exact = sf(10.0 * math.atanh(unreached.rarest_level))
    assert exact < 1e-7 and 1 / 4 < unreached.rarest_probability / exact < 4


def test_the_curve_holds_no_level_that_the_models_runs_have_missed():
    """Nearly all of its few runs go to the level that bounds the threshold."""
    problem = by_formula(lambda x: x[:, 0], 30.0, is_model=True)
    for seed in range(4):
        curve = guided(problem, seed, Settings(budget=30_000))[0].curve
        errors = [point.log_probability - stats.norm.logsf(point.level) for point in curve]
        assert len(errors) > 5 and min(errors) > -1.5


def test_no_bound_lies_above_the_interval_of_a_milder_threshold_without_a_twin_either():
    problem = by_formula(lambda x: np.minimum(x[:, 0], 4.0), 3.5, 5.0, size=3)
    milder, unreached = pool([solve(problem, Settings(budget=30_000))[0]], problem.hazard).hazards
    assert unreached.upper_bound == milder.interval[1] < 2.0 * sf(3.5)


@pytest.mark.parametrize("kind", [recipes.guided, recipes.plain])
@pytest.mark.parametrize(("value", "warned"), [(7.0, True), (2.5, False)])
def test_data_that_drive_one_input_of_many_far_out_conflict_with_the_prior(kind, value, warned):
    problem = by_formula(lambda x: x[:, 1], 1.0, predict=lambda x: x[:, 0], datum=(value, 0.2), size=1500)
    settings = SETTINGS if kind is recipes.guided else Settings(particles=60, move="pcn")
    assert (warnings.PRIOR_CONFLICT in solve(problem, settings, kind=kind)[0].warnings) == warned


def test_data_that_drive_a_pattern_of_a_field_far_out_conflict_with_the_prior():
    """No cell is unusual by itself."""
    prior = Linear(200, correlated=True).prior
    sensor = np.ones((1, 200)) / np.linalg.norm(np.ones(200) @ prior.factor)
    data = Data(lambda x: x @ sensor.T, [6.0], 0.2)
    twin = LinearTwin(np.vstack([sensor, np.eye(200)[:1]]), Noise([6.0], 0.2))
    problem = Problem(prior, simulator(lambda x: x[:, 0], data), Hazard("above", (2.0,)), twin=twin)
    assert warnings.PRIOR_CONFLICT in guided(problem)[0].warnings


def test_a_twin_that_responds_too_strongly_is_corrected_where_it_is_not_linear():
    generator, errors = np.random.default_rng(1), Noise(np.zeros(3), 1.0)
    coordinates = generator.normal(size=(400, 70))
    predictions = 4.0 * np.exp(0.7 * coordinates[:, :3])
    real = 0.25 * predictions
    correction = fit_correction(errors, coordinates[:200], predictions[:200], (real - predictions)[:200])
    np.testing.assert_allclose(
        correction.apply(errors, predictions, coordinates)[200:], real[200:], atol=0.01
    )


def test_a_few_features_among_hundreds_are_found_with_few_runs():
    cosines = []
    for seed in range(5):
        features = np.random.default_rng(seed).normal(size=(150, 300))
        weights = classifier.fit(features, features[:, :3].sum(axis=1) > 0.0, np.zeros(300, int)).weights
        cosines.append(weights[:3].sum() / math.sqrt(3.0) / np.linalg.norm(weights))
    assert np.mean(cosines) > 0.85  # a ridge fit gives 0.55


@pytest.mark.parametrize(("low", "high", "warned"), [(-7.0, 7.0, True), (-2.0, 4.5, False)])
def test_several_modes_conflict_with_the_prior_only_if_the_heaviest_does(low, high, warned):
    """Two modes far out on either side have a mean that looks usual."""
    outcome, _ = guided(with_two_modes(4.0, low=low, high=high, size=1500))
    assert outcome.diagnostics["modes"] == 2
    assert (warnings.PRIOR_CONFLICT in outcome.warnings) == warned
