"""A prior that is fitted to an ensemble keeps the tails of the distribution that the members are from."""

import math

import numpy as np
import pytest
from ensembles import FIELDS, Field, one_group
from scipy import sparse, stats
from threadpoolctl import threadpool_limits

from postrisk_mpi.priors.bounded import BoundedNormals
from postrisk_mpi.priors.ensemble_correlation import fit_correlation

SIDE, MEMBERS, SEEDS = 22, 150, 10
# The members' own noise in any one spread. A bias below it is lost in what no estimate could avoid.
NOISE = 1.0 / math.sqrt(2 * MEMBERS)
# The noise of up to twenty weights adds to a parameter's variance, which errs on the safe side.
WIDENING = math.sqrt(1.0 + 20 / MEMBERS)


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.mark.parametrize(
    ("name", "bound"), [*((name, np.inf) for name in FIELDS), ("exponential, length 6", 2.0)]
)
def test_no_forecast_loses_its_spread_with_far_fewer_members_than_parameters(name, bound):
    """Along a member itself, and across all members of a smooth field, the spread may be too wide."""
    field = Field(name, SIDE)
    runs = [field.spread_ratios(MEMBERS, seed, bound) for seed in range(SEEDS)]
    for forecast in runs[0]:
        ratios = np.array([run[forecast] for run in runs])
        allowed = NOISE + 2 * stats.sem(ratios)
        assert stats.sem(ratios) < 0.04, "too noisy to show a bias"
        assert ratios.mean() > 1.0 - allowed, forecast
        assert ratios.mean() < WIDENING + allowed or forecast in ("a member", "unspanned"), forecast
        assert ratios.mean() < 1.3, forecast


def test_the_sum_keeps_its_tail_whatever_the_order_of_the_parameters():
    field = Field("exponential, length 1.5", SIDE, shuffled=True)
    threshold = stats.norm.isf(1e-6) * math.sqrt(field.covariance.sum())
    logs = []
    for seed in range(2 * SEEDS):
        members = field.members(2 * MEMBERS, seed)
        prior = prior_of(members)
        slopes = prior.pull_back(np.zeros((1, SIDE**2)), np.ones((1, 1, SIDE**2)))
        logs.append(stats.norm.logsf(threshold, prior.mean.sum(), np.linalg.norm(slopes)) - math.log(1e-6))
    assert stats.sem(logs) < 0.3, "too noisy to show a bias"
    assert abs(np.mean(logs)) < 3 * stats.sem(logs)


def test_many_members_give_their_own_correlations_even_if_parameters_repeat():
    members = np.random.default_rng(1).normal(size=(200, 5)) @ np.random.default_rng(2).normal(size=(5, 8))
    members[:, 7] = members[:, 0]
    ensemble = one_group(members)
    factor = fit_correlation(ensemble.scores, ensemble.groups).mix(np.eye(8))
    np.testing.assert_allclose(factor.T @ factor, np.corrcoef(members.T), atol=1e-4)


def test_a_parameter_that_is_unlike_its_group_keeps_its_spread():
    members = np.random.default_rng(1).normal(size=(200, 500))
    members[:, 0] *= 1.5
    ensemble = one_group(members)
    pooled = ensemble.pooled_std(np.ones(500))
    assert pooled[0] > ensemble.std[0] * math.exp(-2.01 / math.sqrt(398))
    assert pooled[1:].std() < ensemble.std[1:].std() / 2


def test_members_that_half_lie_on_a_bound_give_the_distribution_from_before():
    ensemble = one_group(np.clip(np.random.default_rng(1).normal(3.0, 1.0, (300, 200)), -3.0, 3.0), 3.0)
    assert ensemble.clipped and not len(ensemble.shapes.columns)
    assert abs(ensemble.centre.mean() - 3.0) < 4 * stats.sem(ensemble.centre)
    assert abs(ensemble.std.mean() - 1.0) < 4 * stats.sem(ensemble.std)


def test_members_of_two_values_keep_to_those():
    ensemble = one_group(np.random.default_rng(1).choice([-1.0, 1.0], (200, 3)), 1.0)
    values = ensemble.centre + ensemble.std * ensemble.shapes.values(np.array([-5.0, -0.5, 5.0]))
    np.testing.assert_allclose(values, [-1.0, -1.0, 1.0])


def prior_of(members, lower=-np.inf, upper=np.inf, bounds="ignore"):
    ensemble = one_group(members)
    size = members.shape[1]
    correlation = fit_correlation(ensemble.scores, ensemble.groups)
    limits = np.full(size, lower), np.full(size, upper)
    return BoundedNormals(
        [""] * size,
        ensemble.centre,
        ensemble.std,
        np.zeros(size, bool),
        *limits,
        bounds,
        correlation,
        ensemble.shapes,
    )


@pytest.mark.parametrize(("law", "normal"), [(stats.lognorm(0.5), 3.5), (stats.uniform(), 1.5)])
def test_members_that_are_not_normal_keep_their_quantiles(law, normal):
    """A normal with the members' mean and spread would reach the lognormal's value only at 8 deviations."""
    ensemble = one_group(law.rvs((300, 400), random_state=1))
    assert len(ensemble.shapes.columns) == 400
    values = ensemble.centre + ensemble.std * ensemble.shapes.values(np.full(400, normal))
    assert np.median(stats.norm.isf(law.sf(values))) == pytest.approx(normal, rel=0.05)


@pytest.mark.parametrize("bounds", ["clip", "truncate", "ignore"])
def test_the_gradient_matches_finite_differences_and_a_row_is_independent_of_its_batch(bounds):
    members = Field("exponential, length 6", 8).members(100, 1)
    members[:, :20] = np.exp(members[:, :20])
    prior = prior_of(members, -1.0, 3.0, bounds)
    states, weights, direction = np.random.default_rng(1).normal(size=(3, 5, 64))
    gradient = prior.pull_back(states, weights[:, None])[:, 0]
    change = prior.parameters(states + 1e-7 * direction) - prior.parameters(states - 1e-7 * direction)
    np.testing.assert_allclose(
        (gradient * direction).sum(axis=1), (change * weights).sum(axis=1) / 2e-7, 1e-5
    )
    assert np.array_equal(prior.parameters(states[3:4]), prior.parameters(states)[3:4])


def test_members_bear_out_their_own_distribution_and_no_other():
    field = Field("exponential, length 6", 16)
    ones = np.ones(256)
    for seed in range(SEEDS):
        ensemble = one_group(np.clip(field.members(300, seed), -2.0, 2.0), 2.0)
        assert not len(ensemble.shapes.columns)
        assert ensemble.has_means(0.0 * ones) and not ensemble.has_means(0.4 * ones)
        assert ensemble.has_stds(ones) and not ensemble.has_stds(1.25 * ones)
        assert ensemble.has_correlation(sparse.csr_array(field.covariance))
        assert not ensemble.has_correlation(sparse.csr_array(field.covariance**1.5))
    weak = one_group(Field("all correlated by 0.02", 16).members(300, 1))
    assert not weak.has_correlation(sparse.csr_array(np.eye(256)))
