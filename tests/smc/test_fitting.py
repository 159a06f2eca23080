"""The Jacobian that is learned from proposals, and the curve that straightens the particles."""

import numpy as np
import pytest

from postrisk_mpi.smc.kernels import curvature
from postrisk_mpi.smc.surrogates.jacobian import corrected


def secants(model, count, size, generator):
    steps = 0.1 * generator.normal(size=(count, size))
    return np.column_stack([np.arange(count), np.zeros(count), steps, model(steps)])


def test_too_few_secants_at_each_level_add_up_to_the_whole_jacobian():
    generator = np.random.default_rng(1)
    truth, found = generator.normal(size=(3, 200)), np.zeros((3, 200))
    for _ in range(20):
        found = corrected(found, secants(lambda steps: steps @ truth.T, 100, 200, generator))
    # Each level should take off about half of the squared error.
    assert np.linalg.norm(found - truth) < 0.01 * np.linalg.norm(truth)


def test_noise_and_wild_runs_do_not_spoil_a_right_jacobian():
    generator = np.random.default_rng(2)
    truth = generator.normal(size=(3, 100))
    rows = secants(lambda steps: steps @ truth.T + generator.standard_cauchy((100, 3)), 100, 100, generator)
    assert np.linalg.norm(corrected(truth, rows) - truth) < 0.5 * np.linalg.norm(truth)


def test_a_level_without_usable_secants_changes_nothing():
    assert np.array_equal(corrected(np.ones((2, 5)), np.zeros((6, 9))), np.ones((2, 5)))


@pytest.mark.parametrize("kind", curvature.choices(12, 10_000))
def test_a_curve_is_undone_and_keeps_volumes(kind):
    points = np.random.default_rng(3).normal(size=(2000, 12)) * 0.7 ** np.arange(12)
    points[:, 5] += 0.1 * points[:, 0] ** 2 + 0.02 * points[:, 1] ** 3
    fitted = curvature.fit(points, np.ones(2000), *kind)
    points[0] *= 30.0
    stacked, folds = curvature.Curve(*(part[None] for part in fitted)), np.zeros(2000, np.int64)
    straight = curvature.apply(points, folds, stacked, -1.0)
    assert np.allclose(straight, fitted.straighten(points), rtol=0, atol=1e-12)
    assert np.allclose(curvature.apply(straight, folds, stacked, 1.0), points, rtol=0, atol=1e-9)
    jacobian = (fitted.straighten(points[1] + 1e-7 * np.eye(12)) - straight[1]) / 1e-7
    assert np.linalg.det(jacobian) == pytest.approx(1.0, abs=1e-3)
    if kind[0]:
        assert np.linalg.slogdet(np.cov(straight[1:].T))[1] < np.linalg.slogdet(np.cov(points[1:].T))[1] - 0.2
