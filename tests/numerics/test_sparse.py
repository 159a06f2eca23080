"""The sparse direct solver, against dense solves, in both ways of storing a factor."""

import numpy as np
import pytest

from postrisk_mpi.numerics.sparse import solver as module
from postrisk_mpi.numerics.sparse.aggregation import aggregates
from postrisk_mpi.numerics.sparse.ordering import eliminate
from postrisk_mpi.numerics.sparse.solver import Solver


def grid(*shape):
    cells = np.arange(np.prod(shape)).reshape(shape)
    ends = [
        np.concatenate([np.delete(cells, end, axis).ravel() for axis in range(len(shape))]) for end in (-1, 0)
    ]
    return cells.size, *ends


def scattered(size, connections):
    """In no order, and in either direction. With few connections the graph falls apart."""
    rng = np.random.default_rng(size)
    pairs = rng.permutation(np.column_stack(np.triu_indices(size, 1)))[:connections]
    return size, *rng.permuted(pairs, axis=1).T


GRAPHS = {
    "one cell": grid(1),
    "no connections": scattered(5, 0),
    "line": grid(40),
    "rectangle": grid(17, 23),
    "layers": grid(7, 8, 9),
    "pieces": scattered(200, 150),
    "taller than a strip and wider than a supernode": scattered(420, 12000),
    "star": (60, np.zeros(59, int), np.arange(1, 60)),
}


def matrices(graph, sets, symmetric=False):
    size, first, second = graph
    rng = np.random.default_rng(1)
    upper, lower = -np.exp(rng.normal(0, 2, (2, len(first), sets)))
    diagonal = rng.uniform(0.1, 1, (size, sets))
    np.subtract.at(diagonal, second, upper)
    np.subtract.at(diagonal, first, upper if symmetric else lower)
    return (diagonal, upper, None if symmetric else lower), rng.normal(size=(size, sets))


def dense(graph, entries, index):
    diagonal, upper, lower = entries
    matrix = np.diag(diagonal[:, index])
    matrix[graph[1], graph[2]] = upper[:, index]
    matrix[graph[2], graph[1]] = (upper if lower is None else lower)[:, index]
    return matrix


def columns(arrays, chosen):
    return [None if array is None else array[:, chosen] for array in arrays]


@pytest.fixture(params=["batched", "single"])
def storage(request, monkeypatch):
    if request.param == "single":
        monkeypatch.setattr(module, "MOST_ENTRIES", 0)
    return request.param


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("name", GRAPHS)
def test_solutions_are_those_of_a_dense_solver(name, symmetric, storage):
    solver = Solver(*GRAPHS[name])
    assert (solver.batch == 1) == (storage == "single")
    entries, rhs = matrices(GRAPHS[name], solver.batch, symmetric)
    factor, before = solver.factor(*entries), rhs.copy()
    for transposed in (False, True):
        found = factor.solve(rhs, transposed)
        for index in {0, solver.batch - 1}:
            matrix = dense(GRAPHS[name], entries, index)
            expected = np.linalg.solve(matrix.T if transposed else matrix, rhs[:, index])
            assert found[:, index] == pytest.approx(expected, abs=1e-10 * abs(expected).max())
    assert np.array_equal(rhs, before)


def test_an_unsymmetric_matrix_may_have_pivots_of_either_sign(storage):
    graph = GRAPHS["layers"]
    (diagonal, upper, lower), rhs = matrices(graph, 1)
    entries = diagonal * np.random.default_rng(2).choice([-1, 1], diagonal.shape), upper, lower
    found = Solver(*graph).factor(*entries).solve(rhs)
    assert dense(graph, entries, 0) @ found == pytest.approx(rhs, abs=1e-9)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_set_has_the_same_bits_in_any_batch(symmetric):
    solver = Solver(*GRAPHS["layers"])
    entries, rhs = matrices(GRAPHS["layers"], solver.batch, symmetric)
    whole = solver.factor(*entries).solve(rhs)
    for chosen in ([2], [3, 0, 1], np.arange(solver.batch)[::-1]):
        part = Solver(*GRAPHS["layers"]).factor(*columns(entries, chosen)).solve(rhs[:, chosen])
        assert part.flags.c_contiguous and np.array_equal(part, whole[:, chosen])


@pytest.mark.parametrize(("symmetric", "pivot"), [(True, -1.0), (True, np.nan), (False, 0.0)])
def test_a_bad_pivot_spoils_its_own_set_and_no_later_factor(symmetric, pivot, storage):
    solver = Solver(*GRAPHS["rectangle"])
    entries, rhs = matrices(GRAPHS["rectangle"], solver.batch, symmetric)
    good, diagonal = solver.factor(*entries).solve(rhs), entries[0].copy()
    diagonal[:, 0] = pivot
    bad = solver.factor(diagonal, *entries[1:]).solve(rhs)
    assert not np.isfinite(bad[:, 0]).any() and np.array_equal(bad[:, 1:], good[:, 1:])
    assert np.array_equal(solver.factor(*entries).solve(rhs), good)


def test_factors_that_are_alive_together_keep_their_own_numbers():
    solver = Solver(*GRAPHS["rectangle"])
    entries, rhs = matrices(GRAPHS["rectangle"], 3)
    expected = [solver.factor(*columns(entries, [n])).solve(rhs[:, :1]) for n in range(3)]
    symmetric = solver.factor(*matrices(GRAPHS["rectangle"], 1, True)[0]).nbytes
    factors = [solver.factor(*columns(entries, [n])) for n in range(3)]
    assert np.array_equal([factor.solve(rhs[:, :1]) for factor in factors], expected)
    assert factors[0].nbytes == 2 * symmetric


def test_the_order_keeps_the_factor_far_smaller_than_a_band():
    tree = eliminate(Solver(*grid(60, 60))._graph)
    assert tree.counts.sum() < 0.3 * 60**3


@pytest.mark.parametrize("vertical", [100.0, 0.01])
def test_aggregates_follow_the_strong_connections(vertical):
    size, first, second = grid(4, 6, 6)
    strengths = np.where(second - first == 36, vertical, 1.0)
    groups = aggregates(size + 1, np.array([first, second]), strengths, most=36)
    assert np.bincount(groups).tolist() == [4] * 36 + [1]  # the last unknown has no connection
    by_layer = groups[:-1].reshape(4, 36)
    assert (by_layer == by_layer[0]).all() == (vertical > 1)
    assert (len(np.unique(by_layer[0])) == 9) == (vertical < 1)


def test_arrays_that_the_kernels_would_overrun_are_refused():
    for first, second in [([0], [3]), ([-1], [1]), ([1], [1]), ([0, 1], [2])]:
        with pytest.raises(ValueError):
            Solver(3, np.array(first), np.array(second))
    solver = Solver(*GRAPHS["line"])
    (diagonal, upper, lower), rhs = matrices(GRAPHS["line"], 2)
    with pytest.raises(ValueError, match="shape"):
        solver.factor(diagonal, upper, lower[1:])
    with pytest.raises(ValueError, match="shape"):
        solver.factor(diagonal, upper, lower).solve(rhs[:, :1])
    with pytest.raises(ValueError, match="sets"):
        solver.factor(*matrices(GRAPHS["line"], solver.batch + 1)[0])
