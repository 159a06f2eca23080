"""The correlations of many parameters, from few members.

The members' own covariance matrix is right on average for any sum that is chosen beforehand, but it has no
variance outside the few directions that they span. Shrinking it towards its diagonal fills those in, at the
cost of the variance of broad sums, on which most hazards depend. So there are two steps:

1. Each parameter is regressed on the few earlier ones, in a random order, with which it is most strongly
   correlated (Vecchia 1988). That gives every direction a variance, and needs no coordinates.
2. Small errors of those regressions add up in broad patterns. So the covariance of some such patterns is set
   to that of the members, and the rest keeps its distribution given those.

With many more members than parameters the patterns are all there is, and the result is the members' own
matrix. `benchmarks/pest_ensemble.py` measures the errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.ensemble import columns_by_group
from postrisk_mpi.priors.neighbours import Sequential

# Each step fits at most about a fifth as many numbers to a parameter as there are members. More would fit
# the members' noise, and leave too little variance in the directions that they do not span.
_MEMBERS_PER_NEIGHBOUR = 5
_MEMBERS_PER_SMOOTH_PATTERN = 8
_MEMBERS_PER_SUM = 24  # for the sums over groups, and again for those over stretches of the list
_MOST_NEIGHBOURS = 20  # in a field, the nearest screen off all further ones
_MOST_LAGS = 50  # distances in the list; a parameter early in the order has few of its neighbours before it
_WEAKEST_AVERAGE = 0.25  # standard errors of a single correlation: below that, a neighbour only adds noise
_TELLING_AVERAGE = 3.0  # standard errors of the average itself
_SMOOTHINGS = 2  # products with the correlation matrix, which turn white noise into a broad pattern
_ROUNDING = 1e-9  # keeps a regression regular where parameters repeat each other
_BLOCK = 10_000_000  # numbers that are worked on together


@dataclass(frozen=True, eq=False)
class EnsembleCorrelation:
    """A state is stretched within the space of `axes`, and then passed through the regressions."""

    regressions: Sequential
    axes: Floats  # (patterns, parameters), orthonormal
    stretch: Floats  # (patterns, patterns), symmetric: what is added to a state's components along the axes

    @cached_property
    def _factors(self) -> tuple[PackedMatrix, PackedMatrix]:
        return PackedMatrix(self.axes.T), PackedMatrix(self.stretch @ self.axes)

    def _stretched(self, rows: Floats) -> Floats:
        onto_axes, back = self._factors
        return rows + back.times(onto_axes.times(rows))

    def mix(self, states: Floats) -> Floats:
        return self.regressions.from_noise(self._stretched(states))

    def pull_back(self, rows: Floats) -> Floats:
        return self._stretched(self.regressions.pull_back(rows))


def fit_correlation(scores: Floats, groups: Ints) -> EnsembleCorrelation:
    """Return the correlations that the module's two steps give for `Ensemble.scores` and its groups."""
    regressions = _regressions(scores, groups)
    patterns = _broad_patterns(regressions, groups, len(scores))
    left, sizes, axes = np.linalg.svd(regressions.pull_back(patterns), full_matrices=False)
    distinct = sizes > _ROUNDING**0.5 * sizes[0]
    # Under the regressions alone, these combinations of the patterns would be independent standard normals.
    components = scores @ patterns.T @ (left[:, distinct] / sizes[distinct])
    _, spreads, rotation = np.linalg.svd(components, full_matrices=False)
    return EnsembleCorrelation(regressions, axes[distinct], rotation.T * (spreads - 1.0) @ rotation)


def _regressions(scores: Floats, groups: Ints) -> Sequential:
    """Return the regressions of the first step."""
    members, size = scores.shape
    count = min(_MOST_NEIGHBOURS, members // _MEMBERS_PER_NEIGHBOUR, size)
    order = np.argsort(Streams.of([0], "order of the parameters").uniform(size)[0])
    series = np.ascontiguousarray(scores.T[order])
    usual, usual_strengths = _usual_neighbours(scores, groups)
    neighbours = _strongest_earlier(series, count, np.argsort(order)[usual[order]], usual_strengths[order])
    weights = np.empty(neighbours.shape)
    stds = np.empty(size)
    step = max(_BLOCK // (count * members), 1)
    for first in range(0, size, step):
        rows = slice(first, first + step)
        predictors = series[neighbours[rows]] * (neighbours[rows, :, None] >= 0)
        products = predictors @ predictors.transpose(0, 2, 1) + _ROUNDING * np.eye(count)
        weights[rows] = np.linalg.solve(products, predictors @ series[rows, :, None])[:, :, 0]
        stds[rows] = np.linalg.norm(series[rows] - (weights[rows, None] @ predictors)[:, 0], axis=1)
    # The weights have fitted some of the members' noise, which the residuals lack. With that put back, the
    # variance given the neighbours is right, and a parameter's own is too large by at most count / members.
    stds *= np.sqrt((members - 1) / (members - 1 - (neighbours >= 0).sum(axis=1)))
    return Sequential(size, order, neighbours, weights, stds)


def _usual_neighbours(scores: Floats, groups: Ints) -> tuple[Ints, Floats]:
    """Return for each parameter its likely neighbours and their usual correlations with it, which may be 0.

    A group lists its cells row by row, so neighbours stand at a few fixed distances in the list. The average
    over all pairs at one distance shows a correlation that is too weak to show in any single pair.
    """
    usual = np.zeros((len(groups), 2 * _MOST_LAGS), np.int64)
    strengths = np.zeros(usual.shape)
    for columns in columns_by_group(groups):
        size = len(columns)
        power = np.square(np.abs(np.fft.rfft(scores[:, columns], 2 * size))).sum(axis=0)
        averages = np.abs(np.fft.irfft(power)[:size]) / size
        lags = 1 + np.argsort(-averages[1:], kind="stable")[:_MOST_LAGS]
        least = max(_WEAKEST_AVERAGE, _TELLING_AVERAGE / np.sqrt(size)) / np.sqrt(len(scores))
        lags = lags[averages[lags] > least]
        offsets = np.concatenate([lags, -lags])
        listed = np.arange(size)[:, None] + offsets
        usual[columns, : len(offsets)] = columns.take(listed, mode="clip")
        strengths[columns, : len(offsets)] = averages[np.abs(offsets)] * ((listed >= 0) & (listed < size))
    return usual, strengths


def _strongest_earlier(series: Floats, count: int, usual: Ints, usual_strengths: Floats) -> Ints:
    """Return for each row the `count` earlier ones most correlated with it; -1 where there are fewer.

    A correlation counts only if chance would give it less than once among all the earlier rows. Failing
    that, a usual neighbour counts with its usual strength.
    """
    from scipy.special import betainccinv

    size, members = series.shape
    by_chance = np.sqrt(betainccinv(0.5, (members - 2) / 2, 1.0 / np.maximum(np.arange(size), 1)))
    single = series.astype(np.float32)  # twice as fast, and exact enough to rank them
    neighbours = np.empty((size, count), np.int64)
    step = max(_BLOCK // size, count)
    for first in range(0, size, step):
        stop = min(first + step, size)
        rows = slice(first, stop)
        sizes = single[rows] @ single[:stop].T
        np.abs(sizes, out=sizes)
        sizes[:, first:] = np.tril(sizes[:, first:], -1)
        strongest = np.argpartition(sizes, -count, axis=1)[:, -count:]
        strengths = np.take_along_axis(sizes, strongest, axis=1)
        strengths *= strengths > by_chance[rows, None]
        chosen = np.where(strengths > 0.0, strongest, -1)
        earlier = usual[rows] < np.arange(first, stop)[:, None]
        further = earlier & (usual[rows, :, None] != chosen[:, None]).all(axis=2)
        candidates = np.hstack([strongest, usual[rows]])
        merits = np.hstack([strengths, usual_strengths[rows] * further])
        best = np.argsort(-merits, axis=1, kind="stable")[:, :count]
        telling = np.take_along_axis(merits, best, axis=1) > 0.0
        neighbours[rows] = np.where(telling, np.take_along_axis(candidates, best, axis=1), -1)
    return neighbours


def _broad_patterns(regressions: Sequential, groups: Ints, members: int) -> Floats:
    """Return unit rows: sums over the largest groups and over stretches of the list, and smooth patterns.

    The sums catch a correlation that is shared by many parameters, but too weak to show in any pair.
    """
    size = len(groups)
    sums = min(max(members // _MEMBERS_PER_SUM, 1), size)
    largest = np.argsort(-np.bincount(groups), kind="stable")[:sums]
    stretches = np.arange(size) * sums // size
    smooth = Streams.of(range(min(members // _MEMBERS_PER_SMOOTH_PATTERN, size)), "patterns").normal(size)
    for _ in range(_SMOOTHINGS):
        smooth = np.linalg.qr(regressions.covariance_times(smooth).T)[0].T
    patterns = np.vstack([groups == largest[:, None], stretches == np.arange(sums)[:, None], smooth])
    return patterns / np.linalg.norm(patterns, axis=1, keepdims=True)
