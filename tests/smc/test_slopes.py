"""The slopes move: what it learns of the score, and what that gains."""

from dataclasses import replace

import numpy as np
import pytest
from problems import Linear, simulator, solve, tail
from scipy import stats

from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import passes, warnings
from postrisk_mpi.smc.kernels import truncated
from postrisk_mpi.smc.kernels.base import Walkers
from postrisk_mpi.smc.kernels.registry import choose
from postrisk_mpi.smc.kernels.slopes import Slopes
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Hazard, Target
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.settings import RiskSettings, Settings
from postrisk_mpi.smc.surrogates.jacobian import Secants, corrected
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


def test_what_only_one_chain_shows_does_not_enter_the_jacobian():
    """The steps of a chain share a drift, and their changes share an error that no other chain has."""
    generator = np.random.default_rng(4)
    drifts, errors = (np.repeat(generator.normal(size=(20, size)), 10, axis=0) for size in (400, 3))
    steps = generator.normal(size=(200, 400)) + 0.3 * drifts
    jacobian = corrected(np.zeros((3, 400)), np.hstack([np.zeros((200, 2)), steps, errors]))
    assert np.square(steps @ jacobian.T).mean() < 0.1 * np.square(errors).mean()


def particles_of(linear, states):
    fit = linear.data.fit(states)
    return Particles(states, fit.predictions, fit.log_likelihood, linear.quantity(states))


@pytest.mark.parametrize(("chains", "ticks"), [(25, 128), (100, 128), (3000, 16)])
def test_secants_come_from_every_turn_and_from_the_whole_walk(chains, ticks):
    linear = Linear(100, 1)
    recorder = Secants(linear.data, 100, chains, ticks)
    particles = particles_of(linear, np.zeros((chains, 100)))
    for tick in range(ticks):
        recorder.note(np.arange(chains), tick, particles, particles)
    recorded = recorder.pooled(Team.alone(), {})["secants"][:, 1].astype(int)
    assert len(recorded) == pytest.approx(2 * h.MOST_SECANTS, rel=0.02)
    assert np.bincount(recorded % h.CYCLE, minlength=h.CYCLE).min() > 0.7 * len(recorded) / h.CYCLE
    assert recorded.mean() == pytest.approx((ticks - 1) / 2, rel=0.05)


@pytest.mark.parametrize("target", [Target(0.5), Target(1.0, -50.0)], ids=["tempering", "tail"])
@pytest.mark.parametrize("half", [slice(200), slice(200, 400)], ids=["first", "second"])
def test_no_chain_follows_slopes_that_were_learned_from_its_own_half(target, half):
    linear, team, slots = Linear(60, 4), Team.alone(), np.arange(400)
    generator = np.random.default_rng(5)
    states, steps, walkers = generator.normal(size=(3, 400, 60))

    def proposed():
        kernel, particles = Slopes(linear.problem(0.01), Settings()), particles_of(linear, states)
        recorder = kernel.recorder(400, 1)
        recorder.note(slots, 0, particles, particles_of(linear, states + steps))
        sample = Sample.by_weight(team, particles, np.full(400, 1 / 400))
        usual = kernel.with_arrays(**recorder.pooled(team, {})).adapt(sample, target, None).cycle(400)[-1]
        return usual.propose(Walkers(particles_of(linear, walkers)), target, 0.5, Streams.of(slots, 1)).states

    before = proposed()
    states[half], steps[half] = generator.normal(size=(2, 200, 60))
    assert np.array_equal(slots[(proposed() == before).all(axis=1)], slots[half])


def test_a_small_budget_still_learns_the_jacobian_of_a_linear_model():
    linear, misses = Linear(60, 4, std=0.02, correlated=True), []
    settings = Settings(budget=5000, move="slopes", risk=LEVELS_ONLY)

    def watch(state, record):
        if record.stage == "quantity":
            misses.append(np.linalg.norm(0.02 * state.kernel.arrays["first_half_jacobian"] - linear.sensors))

    for seed in range(5):
        solve(linear.problem(0.01), settings, seed, watch=watch)
    assert np.median(misses) < 0.25 * np.linalg.norm(linear.sensors)


def test_the_tail_and_its_curve_begin_with_a_long_walk_on_the_posterior():
    linear = Linear(60, 4, std=0.05, correlated=True)
    outcome, _ = solve(linear.problem(1e-3), Settings(budget=10_000, move="slopes", risk=LEVELS_ONLY))
    settling, first, *_ = (record for record in outcome.history if record.stage == "risk")
    assert (settling.level, settling.log_probability) == (-np.inf, 0.0)
    assert settling.steps > first.steps
    common = [point for point in outcome.curve if point.level < first.level]
    assert len(common) >= 8
    for point in common:
        assert np.exp(point.log_probability) == pytest.approx(linear.law.sf(point.level), abs=0.15)


def test_a_state_that_lags_gives_a_warning_though_the_score_is_renewed():
    problem = Linear(30, 2).problem(1e-4)
    settings = Settings(budget=10_000, move="slopes", risk=LEVELS_ONLY)
    outcome, state = solve(problem, settings)
    assert warnings.SLOW not in outcome.warnings
    records = tuple(
        replace(record, autocorrelation=0.65, score_autocorrelation=0.0) if record.stage == "risk" else record
        for record in state.history.records
    )
    lagging = replace(state, history=replace(state.history, records=records))
    assert passes.outcome(problem, settings, lagging).warnings.count(warnings.SLOW) == 1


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
