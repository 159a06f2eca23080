"""Scalars with SciPy's distributions, fields joined with them, and facies."""

import numpy as np
import pytest
from scipy import special, stats

from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.facies import Facies
from postrisk_mpi.priors.field import Field, field_prior
from postrisk_mpi.priors.independent import Normals, Scalars
from postrisk_mpi.priors.joint import Joint
from postrisk_mpi.priors.kriging import Measurements

SMOOTH = {
    "normal": stats.norm(loc=2.0, scale=3.0),
    "lognormal": stats.lognorm(s=0.5, loc=1.0, scale=2.0),
    "by position": stats.lognorm(0.7),
    "gamma": stats.gamma(2.5),
    "gumbel": stats.gumbel_r(),
    "weibull": stats.weibull_min(2.0),
}


def field(cells, **options):
    grid, covariance = (
        StructuredGrid((np.arange(cells) + 0.5,)),
        Covariance("exponential", 2.0, (3.0, 3.0, 3.0)),
    )
    return field_prior(Field(grid, np.linspace(0.0, 2.0, cells), covariance, **options))


@pytest.mark.parametrize("name", SMOOTH)
def test_both_tails_keep_their_probability(name):
    distribution, normals = SMOOTH[name], np.array([0.3, 2.0, 6.0, 9.0, 25.0])
    prior = Scalars({name: distribution})
    high, low = prior.parameters(normals[:, None])[:, 0], prior.parameters(-normals[:, None])[:, 0]
    np.testing.assert_allclose(distribution.sf(high), special.ndtr(-normals), rtol=1e-8)
    np.testing.assert_allclose(distribution.cdf(low), special.ndtr(-normals), rtol=1e-8)


@pytest.mark.parametrize("distribution", [stats.pearson3(0.5), stats.poisson(3.0), stats.uniform(0.1, 0.3)])
def test_values_stay_finite_and_in_order_where_scipy_gives_up(distribution):
    values = Scalars({"a": distribution}).parameters(np.linspace(-40.0, 40.0, 161)[:, None])[:, 0]
    assert np.isfinite(values).all() and np.all(np.diff(values) >= 0.0)
    assert distribution.sf(values[-1]) < 1e-14


def test_a_discrete_parameter_has_its_probabilities():
    prior, count = Scalars({"leaks": stats.binom(3, 0.2)}), 20_000
    shares = (
        np.bincount(prior.parameters(prior.draw(Streams.of(np.arange(count), 1)))[:, 0].astype(int)) / count
    )
    exact = stats.binom(3, 0.2).pmf(range(4))
    assert np.all(np.abs(shares - exact) < 4.0 * np.sqrt(exact * (1.0 - exact) / count))
    assert not prior.differentiable


PRIORS = {
    "normals": lambda: Normals(np.array([1.0, 2.0]), np.array([3.0, 0.5])),
    "scalars": lambda: Scalars(SMOOTH),
    "modes and scalars": lambda: Joint([field(9, modes=4), Scalars(SMOOTH)]),
    "grid field and scalars": lambda: Joint([field(410), Scalars(SMOOTH)]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_pull_back_matches_finite_differences(name):
    prior, generator = PRIORS[name](), np.random.default_rng(1)
    states, direction = prior.draw(Streams.of(np.arange(3), 1)), generator.normal(size=prior.size)
    change = (
        prior.parameters(states + 1e-6 * direction) - prior.parameters(states - 1e-6 * direction)
    ) / 2e-6
    jacobian = generator.normal(size=(3, 2, change.shape[1]))
    expected = np.einsum("sop,sp->so", jacobian, change)
    np.testing.assert_allclose(prior.pull_back(states, jacobian) @ direction, expected, atol=1e-6)


@pytest.mark.parametrize("name", PRIORS)
def test_rows_are_independent_of_the_batch_and_have_the_stated_mean(name):
    prior, streams = PRIORS[name](), Streams.of(np.arange(2000), 2)
    values = prior.parameters(prior.draw(streams))
    for size in (0, 1, 2, 7, 40):
        assert np.array_equal(prior.parameters(prior.draw(streams[5 : 5 + size])), values[5 : 5 + size])
    mean, std = prior.moments()
    assert np.abs((values.mean(axis=0) - mean) / std).max() < 4.5 / np.sqrt(2000)


def test_scalars_are_independent_of_the_field():
    prior, count = Joint([field(5), Scalars({"a": stats.norm(), "b": stats.norm()})]), 5000
    states = prior.draw(Streams.of(np.arange(count), 1))
    errors = states.T @ states / count - prior.covariance_times(np.eye(7))
    assert np.abs(errors / np.sqrt((1.0 + np.eye(7)) / count)).max() < 4.0
    assert prior.names == ("a", "b") and prior.white


def test_facies_have_their_moments():
    known = Measurements(np.array([0]), np.array([5.0]), np.zeros(1))
    values, count = np.array([-12.0, -5.0, -8.0]), 20_000
    prior = Facies(field(6, measurements=known), np.array([0.0, 2.5]), values)
    drawn, (mean, std) = prior.parameters(prior.draw(Streams.of(np.arange(count), 1))), prior.moments()
    assert set(drawn.ravel()) == set(values) and set(drawn[:, 0]) == {-8.0}
    assert np.all(np.abs(drawn.mean(axis=0) - mean) <= 4.0 * std / np.sqrt(count))
    squares = (drawn - mean) ** 2
    assert np.all(np.abs(squares.mean(axis=0) - std**2) <= 4.0 * squares.std(axis=0) / np.sqrt(count))
    assert not prior.differentiable
