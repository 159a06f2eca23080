"""The sparse direct solver beside libraries: one factorisation and two solves, as a gradient needs.

    python benchmarks/sparse.py [--large] [--rounds 3]

The ways take turns, and each one's quickest round counts, in CPU time on one core. A library's time is given
as a multiple of ours. Ordering and analysis are left out wherever the library can keep them; SuperLU cannot
keep the analysis, and gets the matrix in our order. CHOLMOD and UMFPACK need `pip install cvxopt`, and QDLDL
`pip install qdldl`. A dash stands for a library that is absent, does not apply, or would take too long.
"""

import argparse
import importlib.util
import time

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

from postrisk_mpi.numerics.sparse.solver import Solver


def grid(*shape):
    cells = np.arange(np.prod(shape)).reshape(shape)
    ends = [
        np.concatenate([np.delete(cells, end, axis).ravel() for axis in range(len(shape))]) for end in (-1, 0)
    ]
    return cells.size, *ends


def voronoi(size):
    triangles = Delaunay(np.random.default_rng(1).random((size, 2))).simplices
    sides = np.concatenate([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])
    return size, *np.unique(np.sort(sides), axis=0).T


def superlu(matrix, symmetric, solver):
    order = solver._tree.order
    ordered, options = matrix[order][:, order].tocsc(), {"SymmetricMode": True}

    def run(rhs):
        factor, result = splu(ordered, "NATURAL", 0.0, options=options), np.empty_like(rhs)
        factor.solve(rhs[order], "T")
        result[order] = factor.solve(rhs[order])
        return result

    return run if solver._tree.cost < 1e9 else None


def banded(matrix, symmetric, solver):
    order = reverse_cuthill_mckee(matrix.tocsr(), True)
    ordered = matrix[order][:, order].tocoo()
    width = int((ordered.row - ordered.col).max())
    if width * solver.size > 1e7:
        return None
    band = np.zeros((3 * width + 1, solver.size), order="F")
    band[2 * width + ordered.row - ordered.col, ordered.col] = ordered.data
    lower = np.asfortranarray(band[2 * width :])

    def run(rhs):
        result = np.empty_like(rhs)
        if symmetric:
            factor = lapack.dpbtrf(lower, lower=1)[0]
            for _ in range(2):
                result[order] = lapack.dpbtrs(factor, rhs[order], lower=1)[0]
        else:
            factor, pivots, _ = lapack.dgbtrf(band, width, width)
            for transposed in (1, 0):
                result[order] = lapack.dgbtrs(factor, width, width, rhs[order], pivots, transposed)[0]
        return result

    return run


def qdldl(matrix, symmetric, solver):
    if not symmetric or solver._tree.cost > 1e9 or not importlib.util.find_spec("qdldl"):
        return None
    upper = scipy.sparse.triu(matrix, format="csc")
    factor = importlib.import_module("qdldl").Solver(upper, upper=True)

    def run(rhs):
        factor.update(upper, upper=True)
        factor.solve(rhs)
        return factor.solve(rhs)

    return run


def suitesparse(matrix, symmetric, solver):
    if not importlib.util.find_spec("cvxopt"):
        return None
    import cvxopt
    from cvxopt import cholmod, umfpack

    entries = matrix.tocoo()
    a = cvxopt.spmatrix(entries.data, entries.row.tolist(), entries.col.tolist())
    cholmod.options["supernodal"] = 1  # its own choice
    order = cvxopt.matrix(solver._tree.order.tolist())
    analysis = cholmod.symbolic(a, order) if symmetric else umfpack.symbolic(a)

    def run(rhs):
        factor = cholmod.numeric(a, analysis) if symmetric else umfpack.numeric(a, analysis)
        for transposed in "TN":
            x = cvxopt.matrix(rhs)
            cholmod.solve(analysis, x) if symmetric else umfpack.solve(a, factor, x, transposed)
        return np.array(x).ravel()

    return run


LIBRARIES = {"SuperLU": superlu, "LAPACK band": banded, "QDLDL": qdldl, "CHOLMOD or UMFPACK": suitesparse}


def seconds(work, *arguments):
    start, calls = time.process_time(), 0
    while (spent := time.process_time() - start) < 0.03 or not calls:
        work(*arguments)
        calls += 1
    return spent / calls


def compare(solver, first, second, symmetric, rounds):
    """Our seconds for each matrix, the bytes of its factor, and the libraries' multiples."""
    rng, size, sets = np.random.default_rng(1), solver.size, solver.batch
    upper = -np.exp(rng.normal(size=(len(first), sets)))
    lower = upper if symmetric else upper * rng.uniform(0.5, 2.0, upper.shape)
    diagonal, rhs = np.full((size, sets), 0.01), rng.normal(size=(size, sets))
    np.subtract.at(diagonal, second, upper)
    np.subtract.at(diagonal, first, lower)
    places = np.r_[:size, first, second], np.r_[:size, second, first]
    matrix = scipy.sparse.csc_matrix((np.r_[diagonal, upper, lower][:, 0], places))

    def ours():
        factor = solver.factor(diagonal, upper, None if symmetric else lower)
        factor.solve(rhs, True)
        return factor.solve(rhs), factor.nbytes

    (solution, nbytes), one = ours(), rhs[:, 0].copy()
    ways = {name: run for name, make in LIBRARIES.items() if (run := make(matrix, symmetric, solver))}
    for run in ways.values():
        np.testing.assert_allclose(run(one), solution[:, 0], atol=1e-8)
    turns = [[seconds(ours) / sets, *(seconds(run, one) for run in ways.values())] for _ in range(rounds)]
    own, *others = np.min(turns, axis=0)
    return own, nbytes / sets, {name: other / own for name, other in zip(ways, others, strict=True)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true", help="add the grids of 100,000 cells")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    shapes = [(30, 30), (51, 51), (3, 40, 20), (100, 100)] + [(316, 316), (10, 100, 100)] * options.large
    graphs = {"833 Voronoi cells": voronoi(833)} | {" x ".join(map(str, s)): grid(*s) for s in shapes}
    print("| Grid | Matrix | Batch | Analysis, s | MB a set | ms a set |", " | ".join(LIBRARIES), "|")
    print("|---" * (6 + len(LIBRARIES)) + "|")
    for name, (size, first, second) in graphs.items():
        start, solver = time.process_time(), Solver(size, first, second)
        assert solver._plan
        analysis = time.process_time() - start
        for kind in ("symmetric", "unsymmetric"):
            own, nbytes, ratios = compare(solver, first, second, kind == "symmetric", options.rounds)
            cells = [name, kind, solver.batch, f"{analysis:.2f}", f"{nbytes / 1e6:.3g}", f"{1e3 * own:.3g}"]
            cells += [f"{ratios[library]:.1f}" if library in ratios else "-" for library in LIBRARIES]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
