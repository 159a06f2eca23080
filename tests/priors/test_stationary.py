"""Each way to draw a stationary field has the covariance that was asked for, and says so truthfully."""

import numpy as np
import pytest

from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors import mixture
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.embedding import embed
from postrisk_mpi.priors.mixture import mixed
from postrisk_mpi.priors.normals import fill_normals
from postrisk_mpi.priors.periods import exact_lattice, plans
from postrisk_mpi.priors.stationary import embedded, snapped

KINDS = [("exponential", 0.5), ("gaussian", 0.5), ("matern", 1.5), ("matern", 0.8), ("spherical", 0.5)]


def even(count, step=1.0):
    return (np.arange(count) + 0.5) * step


def telescoped(count, growth=1.27):
    widths = growth ** np.abs(np.arange(count) - count / 3)
    return np.cumsum(widths) - widths / 2


LAYERS = np.array([-1.0, -2.37, -9.1])
GRIDS = {
    "line": StructuredGrid((even(37),)),
    "plane": StructuredGrid((even(9, 1.5)[::-1], even(12))),
    "one row": StructuredGrid((even(1), even(12))),
    "one column": StructuredGrid((even(1), even(12)[::-1], even(1))),
    "block": StructuredGrid((even(4, 0.5)[::-1], even(5)[::-1], even(6))),
    "uneven layers": StructuredGrid((LAYERS, even(5)[::-1], even(7))),
    "halved cells": StructuredGrid(
        (np.array([9.0, 7.5, 6.5, 5.0, 3.0, 1.0]), np.array([2.0, 5.0, 6.5, 7.5, 9.0]))
    ),
}
UNEVEN = StructuredGrid((LAYERS, telescoped(7)[::-1], telescoped(9)))


def points(grid):
    return [axis.ravel() for axis in np.meshgrid(*grid.centres, indexing="ij")]


def error(field, covariance, grid):
    """The largest error of any entry of the covariance matrix, as a share of the variance."""
    found = field.covariance_times(np.eye(grid.size))
    return np.abs(found - covariance.matrix(points(grid))).max() / covariance.variance


@pytest.mark.parametrize(("kind", "smoothness"), KINDS)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_covariances_match_gstools(kind, smoothness, dimensions):
    gstools = pytest.importorskip("gstools")
    length = (4.0, 1.5, 2.5) if dimensions > 1 else (4.0, 4.0, 4.0)
    rotation = 25.0 if dimensions > 1 else 0.0
    ours = Covariance(kind, 1.7, length, rotation, 0.3, smoothness)
    options = {"gaussian": {"rescale": 1.0}, "matern": {"rescale": np.sqrt(2.0), "nu": smoothness}}
    theirs = getattr(gstools, kind.title())(
        dim=dimensions,
        var=1.7**2,
        len_scale=list(length[:dimensions]),
        angles=np.radians(rotation),
        **options.get(kind, {}),
    )
    xyz = np.random.default_rng(1).uniform(0.0, 6.0, (dimensions, 30))
    lags = (xyz[:, :, None] - xyz[:, None, :]).reshape(dimensions, -1)
    expected = theirs.cov_spatial(lags).reshape(30, 30) + 0.3 * np.eye(30)
    np.testing.assert_allclose(ours.matrix(list(xyz[::-1])), expected, atol=1e-7, rtol=0)


def test_rotation_is_anticlockwise_on_a_grid_whose_rows_run_south():
    grid = StructuredGrid((even(9)[::-1], even(9)))
    field = embedded(Covariance("exponential", 1.0, (6.0, 1.0, 1.0), 45.0), grid)
    around = field.covariance_times(np.eye(81)[40:41]).reshape(9, 9)
    assert around[2, 6] == pytest.approx(np.exp(-np.sqrt(8.0) / 6.0))  # north-east
    assert around[2, 2] == pytest.approx(np.exp(-np.sqrt(8.0)))


def test_vectorised_normals_are_those_of_the_stream():
    streams = Streams.of([12345], 7).at(2**33 + 5)
    first, second = np.empty(50_001), np.empty(50_001)
    fill_normals(np.uint64(streams.key), 12345, streams.step, 3, first, second)
    expected = streams.normal(2 * 50_004)[0, 6:]
    np.testing.assert_allclose(np.column_stack([first, second]).ravel(), expected, atol=1e-14, rtol=0)


@pytest.mark.parametrize(("kind", "smoothness"), KINDS)
@pytest.mark.parametrize("name", GRIDS)
def test_embedding_is_exact(kind, smoothness, name):
    grid = GRIDS[name]
    for length, rotation in (((0.2, 0.2, 0.2), 0.0), ((3.0, 1.5, 1.0), 90.0), ((3.0, 1.5, 1.0), 30.0)):
        covariance = Covariance(kind, 2.0, length, rotation, 0.5 * (rotation == 90.0), smoothness)
        assert error(embedded(covariance, grid), covariance, grid) < 1e-11


@pytest.mark.parametrize("rotation", [0.0, 30.0])
def test_every_plan_is_exact_or_refused(rotation):
    grid, covariance = GRIDS["block"], Covariance("exponential", 1.0, (9.0, 5.0, 4.0), rotation)
    lattices = [exact_lattice(axis, 1.0) for axis in grid.centres]
    tried = [plan for plan in plans(covariance, grid.centres, lattices) if plan.points < 30_000]
    valid = [field for plan in tried if (field := embed(covariance, grid.centres, plan, 0.0))]
    assert 0 < len(valid) < len(tried)
    assert any(field.plan.taper for field in valid)
    assert max(error(field, covariance, grid) for field in valid) < 1e-11


def test_one_uneven_axis_is_exact():
    covariance = Covariance("spherical", 1.0, (8.0, 8.0, 8.0))
    for grid in (
        StructuredGrid((even(6)[::-1], telescoped(11))),
        StructuredGrid((telescoped(11)[::-1], even(6))),
    ):
        assert error(embedded(covariance, grid), covariance, grid) < 1e-11
    assert embedded(covariance, UNEVEN) is None


@pytest.mark.parametrize(("kind", "smoothness"), [*KINDS[:4], ("matern", 0.1), ("matern", 20.0)])
@pytest.mark.parametrize("length", [0.02, 0.7, 10.0, 300.0, 1e6])
@pytest.mark.parametrize("rotation", [90.0, -35.0])
def test_mixture_keeps_its_bound(kind, smoothness, length, rotation):
    covariance = Covariance(kind, 2.0, (length, length / 4, length / 5), rotation, 0.1, smoothness)
    field, probes = mixed(covariance, UNEVEN), np.arange(0, UNEVEN.size, 17)
    found = field.covariance_times(np.eye(UNEVEN.size)[probes])
    assert np.abs(found - covariance.matrix(points(UNEVEN))[probes]).max() < mixture.ERROR * 4.0


@pytest.mark.parametrize("kind", ["spherical", "exponential", "gaussian"])
def test_snapping_keeps_its_bound_and_says_so(kind, caplog):
    grid = StructuredGrid((telescoped(7)[::-1], telescoped(9)))
    covariance = Covariance(kind, 2.0, (6.0, 3.0, 3.0), 30.0, 0.5)
    assert 0.003 < error(snapped(covariance, grid, 0.05), covariance, grid) < 0.05
    assert "prior.tolerance = 0.05" in caplog.text


def test_cells_snapped_to_one_node_keep_their_own_nugget():
    grid = StructuredGrid((np.array([0.0, 0.0011, 1.0, 2.7123, 2.7131]),))
    covariance = Covariance("spherical", 1.0, (3.0, 3.0, 3.0), nugget=1.0)
    assert error(snapped(covariance, grid, 0.05), covariance, grid) < 0.05


METHODS = {
    "line": lambda: embedded(Covariance("exponential", 2.0, (5.0, 5.0, 5.0)), GRIDS["line"]),
    "across": lambda: embedded(Covariance("exponential", 2.0, (3.0, 3.0, 3.0), 0, 1.0), GRIDS["plane"]),
    "oblique": lambda: embedded(Covariance("spherical", 2.0, (5.0, 2.0, 4.0), 30), GRIDS["uneven layers"]),
    "mixed": lambda: mixed(Covariance("gaussian", 2.0, (5.0, 2.0, 4.0), 0, 0.5), GRIDS["halved cells"]),
    "sheared": lambda: mixed(Covariance("gaussian", 2.0, (5.0, 2.0, 4.0), 30), GRIDS["halved cells"]),
    "many terms": lambda: mixed(
        Covariance("exponential", 2.0, (5.0, 5.0, 5.0)), StructuredGrid((telescoped(15),))
    ),
    "snapped": lambda: snapped(
        Covariance("spherical", 2.0, (5.0, 5.0, 5.0), 0, 1), StructuredGrid((telescoped(15),)), 0.1
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_draws_have_the_covariance_that_is_reported(name):
    field, count = METHODS[name](), 6000
    lower = np.linalg.cholesky(field.covariance_times(np.eye(field.size)))
    white = np.linalg.solve(lower, field.draw(Streams.of(np.arange(count), name)).T)
    scores = (white @ white.T / count - np.eye(field.size)) * np.sqrt(count / (1.0 + np.eye(field.size)))
    assert np.abs(scores).max() < 5.0
    assert abs(scores.diagonal().mean()) < 4.0 / np.sqrt(field.size)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)


@pytest.mark.parametrize("name", METHODS)
def test_rows_do_not_depend_on_their_batch(name):
    field, streams = METHODS[name](), Streams.of(np.arange(5), 3).at(2)
    draws = field.draw(streams)
    assert np.array_equal(field.draw(streams[3:4]), draws[3:4])
    assert np.array_equal(field.covariance_times(draws[3:4]), field.covariance_times(draws)[3:4])
    assert not np.any(field.draw(streams.at(3)) == draws)
    assert field.draw(streams[:0]).shape == field.covariance_times(draws[:0]).shape == (0, field.size)
