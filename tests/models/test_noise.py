import numpy as np
import pytest
from scipy import stats

from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.streams import Streams

VALUES, STDS = np.array([1.0, -2.0, 0.5]), np.array([0.1, 2.0, 0.7])
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
COVARIANCE = CORRELATION * np.outer(STDS, STDS)
LAWS = {
    "gaussian": (None, None, lambda x: stats.norm(VALUES, STDS).logpdf(x).sum(axis=1)),
    "student": (None, 3.5, lambda x: stats.t(3.5, VALUES, STDS).logpdf(x).sum(axis=1)),
    "correlated gaussian": (CORRELATION, None, stats.multivariate_normal(VALUES, COVARIANCE).logpdf),
    "correlated student": (CORRELATION, 3.5, stats.multivariate_t(VALUES, COVARIANCE, df=3.5).logpdf),
}
PREDICTIONS = np.random.default_rng(0).normal(size=(37, 3))


@pytest.mark.parametrize("law", LAWS)
def test_density_matches_scipy_in_any_batch(law):
    correlation, dof, expected = LAWS[law]
    noise = Noise(VALUES, STDS, correlation, dof)
    whole = noise.log_likelihood(PREDICTIONS)
    np.testing.assert_allclose(whole, expected(PREDICTIONS), rtol=1e-12)
    assert [noise.log_likelihood(row[None])[0] for row in PREDICTIONS] == whole.tolist()
    assert np.isnan(noise.log_likelihood(np.array([[0, np.nan, 0]])))


@pytest.mark.parametrize("law", LAWS)
def test_draws_follow_the_density(law):
    correlation, dof, _ = LAWS[law]
    noise, streams = Noise(VALUES, STDS, correlation, dof), Streams.of(np.arange(4000), 1)
    errors = noise.draw(streams)
    assert (noise.draw(streams[5:7]) == errors[5:7]).all()
    residuals = noise.residuals(VALUES + errors)
    for column in residuals.T:
        assert stats.kstest(column, stats.t(dof).cdf if dof else stats.norm.cdf).pvalue > 1e-3
    if correlation is not None:
        radius = stats.f(3, dof) if dof else stats.chi2(3, scale=1 / 3)
        assert stats.kstest((residuals**2).mean(axis=1), radius.cdf).pvalue > 1e-3


def test_whitening_a_jacobian_differentiates_the_residuals():
    noise, jacobian = Noise(VALUES, STDS, CORRELATION), np.random.default_rng(1).normal(size=(2, 3, 5))
    expected = np.linalg.solve(np.linalg.cholesky(COVARIANCE), jacobian)
    np.testing.assert_allclose(noise.whiten(jacobian), expected, rtol=1e-12)
    np.testing.assert_allclose(noise.residuals(VALUES + jacobian[:, :, 0]), expected[:, :, 0], rtol=1e-10)


@pytest.mark.parametrize("law", LAWS)
def test_slopes_match_finite_differences(law):
    noise = Noise(VALUES, STDS, *LAWS[law][:2])
    for slopes, step in zip(noise.slopes(PREDICTIONS).T, 1e-6 * np.eye(3), strict=True):
        change = noise.log_likelihood(PREDICTIONS + step) - noise.log_likelihood(PREDICTIONS - step)
        np.testing.assert_allclose(slopes, change / 2e-6, rtol=1e-5, atol=1e-6)
