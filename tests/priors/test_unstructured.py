"""Fields on scattered cells, pilot points, and fields that are correlated with each other."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.prior import build
from postrisk_mpi.case.schema.prior import PriorSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.grids.unstructured import UnstructuredGrid, squares
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parameters import NamedField

FIELD = {"kind": "field", "mean": 1.0, "std": 2.0, "length": 300.0}
GRID = StructuredGrid((np.array([5.0, 0.0]), np.arange(550.0, 0, -100), np.arange(50.0, 700, 100)), (1, 2))


def scattered(faces, layers=1):
    """Half of the cells are crowded into a hundredth of the area."""
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, faces)) / np.where(np.arange(faces) % 2, 1, 10)
    z = np.repeat(-5.0 * np.arange(layers)[:, None], faces, axis=1)
    return UnstructuredGrid(x, y, z, *squares(x, y, np.ones(faces)), Numbering.of([("m", (layers, faces))]))


def prior(tmp_path, grid, further=(), **keys):
    return build(
        PriorSection(**FIELD | keys), Context(tmp_path / "case.toml", Team.alone()), grid, False, further
    )


def covariance(found):
    """Of the parameters of a prior whose state is white."""
    slopes = found.parameters(np.eye(found.size)) - found.parameters(np.zeros((1, found.size)))
    return slopes.T @ slopes


def exponential(grid, length=300.0):
    points = np.column_stack(grid.points()) / length
    return np.exp(-cdist(points, points))


@pytest.mark.parametrize("layers", [1, 3])
def test_many_scattered_cells_have_the_covariance_within_the_tolerance(tmp_path, layers):
    grid = scattered(6300 // layers, layers)
    found = prior(tmp_path, grid, length=[300.0, 150.0, 10.0], **({"tolerance": 0.01} if layers == 1 else {}))
    cells, points = np.arange(7, grid.size, 157), np.column_stack(grid.points()) / [10.0, 150.0, 300.0]
    units = np.zeros((len(cells), grid.size))
    units[np.arange(len(cells)), cells] = 1.0
    rows = found.covariance_times(units)
    # The prior holds a sample of its correlations to the tolerance, so a few of the others may pass it.
    misfits = np.abs(rows / 4 - np.exp(-cdist(points[cells], points)))
    assert not found.white and np.mean(misfits > (0.01 if layers == 1 else 0.03)) < 1e-3

    count = 1500
    draws = found.draw(Streams.of(range(count), 3))
    errors = np.sqrt((16 + rows[:, cells] ** 2) / count)
    assert (np.abs(draws[:, cells].T @ draws[:, cells] / count - rows[:, cells]) < 4.5 * errors).all()
    assert np.array_equal(found.draw(Streams.of([9], 3))[0], draws[9])


def test_a_covariance_that_cannot_be_drawn_well_enough_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("postrisk_mpi.priors.neighbours._NEIGHBOURS", (30,))
    with pytest.raises(InputError, match=r"prior\.tolerance: on these 6,300 unstructured cells"):
        prior(tmp_path, scattered(6300), covariance="spherical", tolerance=1e-5)


def test_many_modes_of_cells_that_are_too_many_for_a_dense_factor(tmp_path, monkeypatch):
    grid = scattered(200)
    exact = covariance(prior(tmp_path, grid, modes=20))
    monkeypatch.setattr("postrisk_mpi.priors.limits.DENSE_CELLS", 100)
    np.testing.assert_allclose(covariance(prior(tmp_path, grid, modes=20)), exact, atol=4 * 0.03)


def test_pilot_points_are_kriged_to_the_other_cells(tmp_path):
    (tmp_path / "points.csv").write_text("x,y\n150,450\n450,150\n650,550\n")
    found, whole = prior(tmp_path, GRID, pilot_points="points.csv"), 4 * exponential(GRID)
    cells = np.ravel(np.array([8, 32, 6]) + np.array([[0], [42]]))
    kriged = whole[:, cells] @ np.linalg.solve(whole[np.ix_(cells, cells)], whole[cells])
    assert found.size == 6
    np.testing.assert_allclose(covariance(found), kriged, atol=1e-5)

    (tmp_path / "tests.csv").write_text("layer,row,column,value,std\n1,3,3,4,0.5\n")
    found = prior(tmp_path, GRID, pilot_points="points.csv", measurements="tests.csv")
    gain = kriged[16] / (kriged[16, 16] + 0.25)
    np.testing.assert_allclose(found.moments()[0], 1 + 3 * gain, atol=1e-5)
    np.testing.assert_allclose(covariance(found), kriged - np.outer(gain, kriged[16]), atol=1e-5)


def test_a_further_field_has_its_correlation_with_the_main_one(tmp_path):
    lower = GRID.of_layers([1])
    keys = {"name": "b", "mean": -3.0, "std": 0.5, "length": 100.0, "correlation": -0.6}
    found = prior(tmp_path, GRID, [NamedField("b", lower, 84)], fields=[keys], parameters=[{"name": "c"}])
    matrix, main = covariance(found), exponential(GRID)
    np.testing.assert_allclose(matrix[84:126, :84], -0.6 * 2 * 0.5 * main[42:], atol=1e-6)
    own = 0.25 * (0.36 * main[42:, 42:] + 0.64 * exponential(lower, 100.0))
    np.testing.assert_allclose(matrix[84:126, 84:126], own, atol=1e-6)
    np.testing.assert_allclose(
        found.moments(), np.repeat([[1, -3, 0], [2, 0.5, 1]], [84, 42, 1], axis=1), atol=1e-6
    )
    slopes = found.pull_back(np.zeros((1, found.size)), np.eye(127)[None])[0]
    np.testing.assert_allclose(slopes @ slopes.T, matrix, atol=1e-9)


def test_a_correlation_needs_the_other_field_in_every_cell(tmp_path):
    keys = {"name": "b", "mean": 0.0, "std": 1.0, "length": 100.0, "correlation": 0.5}
    with pytest.raises(
        InputError, match=r"prior\.fields\[1\]\.correlation: this field has cells that the other"
    ):
        prior(tmp_path, GRID.of_layers([0]), [NamedField("b", GRID, 42)], fields=[keys])


def test_a_series_is_correlated_in_time(tmp_path):
    times = np.array([0.5, 16.0, 46.0, 200.0])
    series = NamedField("wet", StructuredGrid((times,)), 84, in_time=True)
    found = prior(tmp_path, GRID, [series], series=[{"name": "wet", "std": 0.3, "time": 60}])
    np.testing.assert_allclose(
        covariance(found)[84:, 84:], 0.09 * np.exp(-np.abs(times - times[:, None]) / 60), atol=1e-8
    )
