"""Field priors against dense linear algebra, and against the reference for the paper's 1D example."""

import pickle
import tomllib
import tracemalloc

import numpy as np
import pytest
import support

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.prior import PriorSection, build
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.priors import kriging
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.field import Field, field_prior
from postrisk_mpi.priors.kriging import Measurements
from postrisk_mpi.priors.modes import matrix_modes

COVARIANCE = Covariance("exponential", 3.0, (5.0, 5.0, 5.0))


def plane(rows, columns, active=None):
    return StructuredGrid((np.arange(rows)[::-1] + 0.5, np.arange(columns) + 0.5), active=active)


def measured(grid, covariance=COVARIANCE, **options):
    data = Measurements(
        np.array([40, 40, 41, 130]), np.array([1.0, 1.5, -2.0, 4.0]), np.array([0.5, 2, 0.1, 0])
    )
    return Field(grid, np.linspace(-1.0, 2.0, grid.size), covariance, data, **options)


def exact(field):
    """The conditional mean and covariance of an isotropic exponential field, by the textbook formula."""
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(*field.grid.centres, indexing="ij")])
    matrix = 9.0 * np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 5.0)
    if (data := field.measurements) is None:
        return field.mean, matrix
    gain = np.linalg.solve(matrix[np.ix_(data.cells, data.cells)] + np.diag(data.stds**2), matrix[data.cells])
    return field.mean + (data.values - field.mean[data.cells]) @ gain, matrix - matrix[:, data.cells] @ gain


def modes_of(prior):
    return prior.parameters(np.eye(prior.size)) - prior.moments()[0]


@pytest.mark.parametrize("kept", [True, False])
def test_conditioned_grid_field(kept, monkeypatch):
    if not kept:
        monkeypatch.setattr(kriging, "_KEPT", 0)
    field = measured(plane(25, 30))
    prior, (mean, matrix) = field_prior(field), exact(field)
    assert not prior.white
    np.testing.assert_allclose(prior.moments()[0], mean, atol=1e-5)
    np.testing.assert_allclose(prior.moments()[1] ** 2, matrix.diagonal(), atol=1e-6)
    np.testing.assert_allclose(prior.covariance_times(np.eye(750)), matrix, atol=1e-6)

    count, cells = 4000, [0, 39, 40, 41, 42, 131, 749]
    drawn = prior.parameters(prior.draw(Streams.of(np.arange(count), 1)))
    np.testing.assert_allclose(drawn[:, 130], 4.0, atol=1e-9)
    white = np.linalg.solve(np.linalg.cholesky(matrix[np.ix_(cells, cells)]), (drawn - mean)[:, cells].T)
    assert np.abs((white @ white.T / count - np.eye(7)) / np.sqrt((1.0 + np.eye(7)) / count)).max() < 4.0
    assert np.abs(white.mean(axis=1)).max() < 4.0 / np.sqrt(count)


@pytest.mark.parametrize(("shape", "white"), [((12, 14), False), ((33, 32), True)])
def test_white_state_has_the_conditioned_covariance_on_active_cells(shape, white):
    active = np.arange(shape[0] * shape[1]) % 37 != 0
    field = measured(plane(*shape, active.reshape(shape)))
    prior, (mean, matrix) = field_prior(field, white), exact(field)
    assert prior.white and prior.size == active.sum()
    modes = modes_of(prior)
    np.testing.assert_allclose(modes.T @ modes, matrix * np.outer(active, active), atol=1e-6)
    np.testing.assert_allclose(prior.moments()[0], np.where(active, mean, field.mean), atol=1e-5)
    jacobian = np.random.default_rng(1).normal(size=(2, 3, field.grid.size))
    np.testing.assert_allclose(
        prior.pull_back(np.zeros((2, prior.size)), jacobian), jacobian @ modes.T, atol=1e-9
    )


@pytest.mark.parametrize("shape", [(12, 14), (33, 34)], ids=["dense", "lanczos"])
def test_modes_are_the_leading_ones_after_conditioning(shape):
    active = np.arange(shape[0] * shape[1]) >= 20
    field = measured(plane(*shape, active.reshape(shape)), modes=7)
    prior, (mean, matrix) = field_prior(field), exact(field)
    values, vectors = np.linalg.eigh(matrix * np.outer(active, active))
    modes = modes_of(prior)
    np.testing.assert_allclose(modes.T @ modes, vectors[:, -7:] * values[-7:] @ vectors[:, -7:].T, atol=1e-6)
    np.testing.assert_allclose((modes**2).sum(axis=1), values[:-8:-1], rtol=1e-6)
    np.testing.assert_allclose(prior.moments()[0][active], mean[active], atol=1e-5)
    np.testing.assert_allclose(prior.moments()[1], np.sqrt((modes**2).sum(axis=0)), atol=1e-9)


@pytest.mark.parametrize("count", [2, 20])
def test_modes_do_not_depend_on_the_eigensolver(count):
    """On a square the second eigenvalue repeats, so two modes cut an eigenspace in half."""
    field = Field(plane(33, 33), np.zeros(33**2), COVARIANCE, modes=count)
    np.testing.assert_allclose(modes_of(field_prior(field)), matrix_modes(exact(field)[1], count), atol=1e-6)


def test_prior_probabilities_of_the_1d_example():
    path, count = support.shared("cases/paper-1d/case.toml"), 400_000
    section = PriorSection(**tomllib.loads(path.read_text())["prior"])
    prior = build(
        section, Context(path, Team.alone()), StructuredGrid(((np.arange(40) + 0.5) / 40,)), white=True
    )
    flows = np.concatenate(
        [
            1.0 / np.exp(-prior.parameters(prior.draw(Streams.of(slots, 1)))).mean(axis=1)
            for slots in np.split(np.arange(count), 40)
        ]
    )
    for threshold, reference in ((9e-6, 0.2344), (9.5e-6, 0.2265)):
        error = np.hypot(0.0003, np.sqrt(reference * (1.0 - reference) / count))
        assert abs(np.mean(flows >= threshold) - reference) < 3.0 * error


@pytest.mark.parametrize(
    "field",
    [
        measured(plane(51, 51)),
        measured(plane(30, 41), Covariance("matern", 1.0, (4.0, 2.0, 1.0), 30.0, 0.1, 1.5)),
        measured(plane(11, 13), modes=10),
    ],
    ids=["paper", "oblique", "modes"],
)
def test_rows_do_not_depend_on_the_batch_or_the_rank(field):
    prior, streams = field_prior(field), Streams.of(np.arange(41) * 3, 5).at(9)
    states = prior.draw(streams)
    parameters, products = prior.parameters(states), prior.covariance_times(states)
    copy = pickle.loads(pickle.dumps(prior))
    for size in range(1, 41):
        rows = slice(41 - size, 41)
        assert np.array_equal(copy.draw(streams[rows]), states[rows])
        assert np.array_equal(copy.parameters(states[rows]), parameters[rows])
        assert np.array_equal(copy.covariance_times(states[rows]), products[rows])


def traced(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_batch_takes_little_more_memory_than_its_fields():
    prior, streams = field_prior(measured(plane(51, 51))), Streams.of(np.arange(1000), 1)
    prior.draw(streams[:1])
    states, peak = traced(lambda: prior.draw(streams))
    assert peak < 1.1 * states.nbytes


def test_500_by_500_has_the_right_variogram():
    prior = field_prior(measured(plane(500, 500)))
    fields = prior.draw(Streams.of(np.arange(12), 1)).reshape(-1, 500, 500)[:, 30:]
    for down, right in ((0, 1), (1, 0), (3, 4), (0, 450)):
        steps = fields[:, down:, right:] - fields[:, : 470 - down, : 500 - right]
        halves = (steps**2).mean(axis=(1, 2)) / 2.0
        expected = 9.0 * (1.0 - np.exp(-np.hypot(down, right) / 5.0))
        assert abs(halves.mean() - expected) < 4.0 * halves.std(ddof=1) / np.sqrt(12)


def uneven(*shape):
    return StructuredGrid(tuple(np.cumsum(2.0 + np.sin(np.arange(count))) for count in shape))


@pytest.mark.parametrize(
    ("grid", "covariance", "bound"),
    [
        (uneven(3, 12, 15), Covariance("spherical", 1.0, (9.0, 4.0, 3.0), 30.0), 1e-7),
        (uneven(3, 40, 60), Covariance("exponential", 1.0, (30.0, 10.0, 3.0), 30.0), 1e-5),
        (uneven(70, 90), Covariance("spherical", 1.0, (90.0, 90.0, 90.0)), 0.01),
        (plane(70, 90), Covariance("matern", 1.0, (900.0, 900.0, 900.0), smoothness=2.5), 1e-5),
        (plane(70, 90), Covariance("spherical", 1.0, (120.0, 50.0, 50.0), 60.0), 1e-7),
    ],
)
def test_awkward_grids_and_lengths_find_a_method(grid, covariance, bound):
    prior, cell = field_prior(Field(grid, np.zeros(grid.size), covariance)), grid.size // 3
    row = prior.pull_back(np.zeros((1, prior.size)), np.eye(1, grid.size, cell)[None])[0]
    points = [axis.ravel() for axis in np.meshgrid(*grid.centres, indexing="ij")]
    expected = covariance.correlation(covariance.distance([axis - axis[cell] for axis in points]))
    assert np.abs(prior.parameters(prior.covariance_times(row)) - expected).max() < bound


@pytest.mark.parametrize(
    ("grid", "covariance", "options", "words"),
    [
        (plane(100, 100), COVARIANCE, {"white": True}, 'move = "pcn"'),
        (plane(4, 10), COVARIANCE, {"modes": 41}, "at most 40 modes"),
        (plane(500, 500), COVARIANCE, {"modes": 201}, "at most 200 modes"),
        (uneven(300, 300), Covariance("spherical", 1.0, (3.0, 3.0, 3.0)), {}, "prior.tolerance"),
    ],
)
def test_what_is_too_large_is_refused_before_memory_is_taken(grid, covariance, options, words):
    field = Field(grid, np.zeros(grid.size), covariance, modes=options.get("modes"))

    def refuse():
        with pytest.raises(InputError, match=words):
            field_prior(field, "white" in options)

    assert traced(refuse)[1] < 10e6
