"""Places for cells whose model gives none, worked out from the lengths of the connections between them."""

import numpy as np

from postrisk_mpi.arrays import Floats, Ints

_LANDMARKS = 40
_SWEEPS = 60


def from_connections(first: Ints, second: Ints, lengths: Floats, sizes: Floats) -> Floats:
    """Points in plan, as (cell, 2), about as far apart as their connections are long. `sizes` are the cells'.

    The distances along the connections from a few cells give a first picture (landmark multidimensional
    scaling, de Silva and Tenenbaum 2004). Majorisation of the stress (de Leeuw 1977) then fits the lengths.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra, laplacian
    from scipy.sparse.linalg import splu

    count = len(sizes)
    shape = (len(sizes), len(sizes))
    graph = sparse.csr_matrix((lengths + 1e-6 * sizes.min(), (first, second)), shape)
    landmarks = [0]
    distances: list[Floats] = []
    nearest = np.full(count, np.inf)
    while len(distances) < min(_LANDMARKS, count):
        distances.append(dijkstra(graph, directed=False, indices=landmarks[-1]))
        landmarks.append(int((nearest := np.minimum(nearest, distances[-1])).argmax()))
    apart = np.array(distances)
    apart[np.isinf(apart)] = 2.0 * apart[np.isfinite(apart)].max() + sizes.max()  # parts that are not joined
    squares = apart**2
    among = squares[:, landmarks[:-1]]
    values, vectors = np.linalg.eigh(-0.5 * (among - among.mean(0) - among.mean(1)[:, None] + among.mean()))
    points = np.zeros((count, 2))
    for axis in range(min(2, len(values))):
        if values[-1 - axis] > 1e-9 * values[-1]:
            points[:, axis] = (
                (among.mean(1) - squares.T) @ vectors[:, -1 - axis] / np.sqrt(4 * values[-1 - axis])
            )

    weights = 1.0 / (sizes[first] * sizes[second])
    joined = sparse.csr_matrix((weights, (first, second)), shape)
    hold = 1e-8 * weights.max(initial=1.0)  # keeps each part where it is
    solve = splu((laplacian(joined + joined.T) + hold * sparse.identity(count)).tocsc()).solve
    for _ in range(_SWEEPS):
        lags = points[first] - points[second]
        pulls = lags * (weights * lengths / np.maximum(np.hypot(*lags.T), 1e-300))[:, None]
        forces = [np.bincount(first, pull, count) - np.bincount(second, pull, count) for pull in pulls.T]
        points = solve(np.column_stack(forces) + hold * points)
    return np.asarray(points - points.min(axis=0))


def shift_to_join(fixed: Floats, loose: Floats, lengths: Floats, outwards: Floats) -> Floats:
    """How to move the `loose` points so that each is its length away from its fixed one.

    `outwards` points from the fixed model to the loose one, where they lie side by side.
    """
    from scipy.optimize import least_squares

    def misfits(shift: Floats) -> Floats:
        return np.hypot(*(loose + shift - fixed).T) - lengths

    start = (fixed - loose).mean(axis=0) + outwards * lengths.mean()
    return np.asarray(least_squares(misfits, start).x)
