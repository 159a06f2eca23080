"""Fields on many scattered cells, without a dense matrix: Vecchia's (1988) approximation.

The cells are put in order from coarse to fine (Guinness 2018). Each is then drawn given its nearest earlier
ones alone, with the weights b and the deviation s of simple kriging:

    value[i] = Σ b[i, j] value[neighbour[i, j]] + s[i] noise[i].

That is a Gaussian field in its own right, and products with its covariance matrix are exact. How far that
matrix is from the one asked for is measured, and more neighbours are taken until it is near enough.
"""

from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.covariance import JITTER, Covariance

_NEIGHBOURS = (30, 60, 120)  # tried in turn; the cost of a draw grows with their number
_TESTED = 128  # cells whose covariance with all others is compared with the one asked for
_BLOCK = 1_000_000  # entries of the small kriging matrices that are worked on together


class Sequential:
    """`cells` are the places in a field, of `size` in all, of the points in the order they are drawn in."""

    def __init__(self, size: int, cells: Ints, neighbours: Ints, weights: Floats, stds: Floats) -> None:
        self.size = size
        self._cells = cells
        self._neighbours = np.maximum(neighbours, 0).astype(np.uint32)  # a missing one, -1, has no weight
        self._weights = weights
        self._stds = stds

    def from_noise(self, noise: Floats) -> Floats:
        out = np.zeros((len(noise), self.size))
        for field, values in zip(out, noise * self._stds, strict=True):
            _sweep(self._neighbours, self._weights, values)
            field[self._cells] = values
        return out

    def draw(self, streams: Streams) -> Floats:
        return self.from_noise(streams.normal(len(self._cells)))

    def pull_back(self, vectors: Floats) -> Floats:
        """The transpose of `from_noise`."""
        rows = np.ascontiguousarray(vectors[:, self._cells])
        for row in rows:
            _sweep_back(self._neighbours, self._weights, row)
        return rows * self._stds

    def covariance_times(self, vectors: Floats) -> Floats:
        return self.from_noise(self.pull_back(vectors))


@kernel()
def _sweep(neighbours: Ints, weights: Floats, values: Floats) -> None:
    for point in range(len(values)):
        total = values[point]
        for at in range(neighbours.shape[1]):
            total += weights[point, at] * values[neighbours[point, at]]
        values[point] = total


@kernel()
def _sweep_back(neighbours: Ints, weights: Floats, values: Floats) -> None:
    """The transpose of `_sweep`."""
    for point in range(len(values) - 1, -1, -1):
        value = values[point]
        for at in range(neighbours.shape[1]):
            values[neighbours[point, at]] += weights[point, at] * value


def sequential(
    covariance: Covariance, points: Sequence[Floats], active: Ints, tolerance: float
) -> tuple[Sequential | None, float]:
    """Return a field on the `active` ones of these points, if one is within `tolerance`; and its error."""
    scaled = covariance.scaled([axis[active] for axis in points])
    order = _coarse_to_fine(scaled)
    cells = active[order]
    scaled = scaled[order]
    error = np.inf
    for count in _NEIGHBOURS:
        if count > _NEIGHBOURS[0] and count * len(cells) > limits.TABLE_ENTRIES:
            break
        neighbours = _earlier_neighbours(scaled, count)
        weights, stds = _kriging(covariance, scaled, neighbours)
        field = Sequential(len(points[0]), cells, neighbours, weights, stds)
        if (error := _largest_error(field, covariance, cells, scaled)) <= tolerance:
            return field, error
    return None, error


def _coarse_to_fine(points: Floats) -> Ints:
    """Return the order of drawing. As a lattice is halved, each box without a point adds its most central."""
    unit = (points - points.min(axis=0)) / (1.000001 * float(np.ptp(points, axis=0).max()) or 1.0)
    levels = np.full(len(points), 99)
    for level in range(21):  # the three indices of a box fit in one 64-bit number
        boxes, within = np.divmod(unit * 2**level, 1.0)
        keys = boxes.astype(np.int64) @ (np.int64(1) << 21 * np.arange(3))
        order = np.lexsort((np.square(within - 0.5).sum(axis=1), levels, keys))
        firsts = order[np.append(True, np.diff(keys[order]) != 0)]
        levels[firsts] = np.minimum(levels[firsts], level)
        if len(firsts) == len(points):
            break
    return np.lexsort((Streams.of([0], "order of the cells").uniform(len(points))[0], levels))


def _earlier_neighbours(points: Floats, count: int) -> Ints:
    """Return the nearest `count` of the points before each; -1 where there are fewer."""
    from scipy.spatial import KDTree

    neighbours = np.full((len(points), count), -1)
    first = 0
    while first < len(points):
        stop = min(max(first + first // 4, 2 * count), len(points))
        near = KDTree(points[:stop]).query(points[first:stop], range(1, min(2 * count, stop) + 1))[1]
        near = np.where(near < np.arange(first, stop)[:, None], near, -1)
        near = np.take_along_axis(near, np.argsort(near < 0, axis=1, kind="stable"), axis=1)[:, :count]
        neighbours[first:stop, : near.shape[1]] = near
        first = stop
    return neighbours


def _kriging(covariance: Covariance, points: Floats, neighbours: Ints) -> tuple[Floats, Floats]:
    """Return the weights b, as (points, neighbours), and the deviations s."""
    sill = covariance.variance * (1.0 + JITTER)
    weights = np.empty(neighbours.shape)
    stds = np.empty(len(points))
    diagonal = np.arange(neighbours.shape[1])
    step = _BLOCK // len(diagonal) ** 2
    for first in range(0, len(points), step):
        rows = slice(first, first + step)
        real = neighbours[rows] >= 0
        lags = points[neighbours[rows]] - points[rows, None]
        between = sum(np.square(axis[:, :, None] - axis[:, None]) for axis in np.moveaxis(lags, 2, 0))
        matrices = covariance.at(np.sqrt(between))
        matrices *= real[:, :, None] & real[:, None]
        matrices[:, diagonal, diagonal] = sill
        sides = covariance.at(np.linalg.norm(lags, axis=2)) * real
        weights[rows] = np.linalg.solve(matrices, sides[:, :, None])[:, :, 0]
        stds[rows] = np.sqrt(np.maximum(sill - (weights[rows] * sides).sum(axis=1), 0.0))
    return weights, stds


def _largest_error(field: Sequential, covariance: Covariance, cells: Ints, points: Floats) -> float:
    """Return the largest error in the correlations of some cells, spread over the order of drawing."""
    errors = []
    for point in np.linspace(0, len(cells) - 1, _TESTED).astype(int):
        unit = np.zeros((1, field.size))
        unit[0, cells[point]] = 1.0
        wanted = covariance.at(np.linalg.norm(points - points[point], axis=1))
        wanted[point] = covariance.variance
        errors.append(np.abs(field.covariance_times(unit)[0, cells] - wanted).max())
    return float(np.max(errors)) / covariance.variance
