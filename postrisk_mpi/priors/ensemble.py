"""What the members of an ensemble say of each parameter, and whether a stated distribution could be theirs.

Values are transformed ones, with a row for each member. A member that lies on a bound was set there, so it
only says that the value drawn lay beyond it. The mean and the deviation are those from before that.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.shapes import NO_SHAPES, Shapes, fit_shapes

if TYPE_CHECKING:
    from scipy.sparse import sparray

FEWEST_MEMBERS = 20  # for the tests of skewness and kurtosis

_ON_BOUND = 0.01  # deviations from it, which covers the few digits of a text file
_MOST_ON_BOUNDS = 0.75  # of the members; with more, the rest say too little of a normal behind them
_ROUNDS = 100  # of expectation and maximisation; enough where half of the members lie on a bound
_FALSE_ALARMS = 1e-3  # the chance that one of the tests finds a difference where there is none
_FARTHEST_POOLING = 2.0  # standard errors, so that a parameter that is unlike its group stays so
_STRONGEST = 0.95  # correlations above it count as alike, since setting members to a bound disturbs them
_BLOCK = 10_000_000  # correlations that are compared together


@dataclass(frozen=True, eq=False)
class Ensemble:
    centre: Floats  # the mean; the median of a parameter that is not normal
    std: Floats
    shapes: Shapes  # of the parameters that are not normal
    scores: Floats  # the members as normals; each column has a mean of 0 and a sum of squares of 1
    groups: Ints  # numbered from 0
    clipped: bool  # whether the members were held within the bounds

    def __len__(self) -> int:
        return len(self.scores)

    def pooled_std(self, scales: Floats) -> Floats:
        """Return each deviation, drawn towards its group's typical multiple of `scales`.

        The pull is James and Stein's: complete if the multiples differ no more than chance makes them.
        """
        error = 1.0 / math.sqrt(2 * (len(self) - 1))  # of the logarithm of a deviation
        logs = np.log(self.std / scales)
        sizes = np.bincount(self.groups)
        apart = logs - (np.bincount(self.groups, logs) / sizes)[self.groups]
        by_chance = np.maximum(sizes - 3, 0) * error**2
        pull = by_chance / np.maximum(np.bincount(self.groups, apart**2), np.maximum(by_chance, error**2))
        shifts = np.clip(pull[self.groups] * apart, -_FARTHEST_POOLING * error, _FARTHEST_POOLING * error)
        shifts[self.shapes.columns] = 0.0
        return self.std * np.exp(-shifts)

    def has_means(self, means: Floats) -> bool:
        return self._by_chance((self.centre - means) / self.std * math.sqrt(len(self)))

    def has_stds(self, stds: Floats) -> bool:
        return self._by_chance(self._variance_errors((self.std / stds) ** 2))

    def has_correlation(self, correlation: "sparray") -> bool:
        """Whether each pair, the pairs on average and each group's sum agree with this sparse matrix."""
        size = len(self.std)
        largest = total = weight = 0.0
        step = max(_BLOCK // size, 1)
        for first in range(0, size, step):
            stated = np.clip(correlation[first : first + step].toarray(), -_STRONGEST, _STRONGEST)
            seen = np.clip(self.scores[:, first : first + step].T @ self.scores, -_STRONGEST, _STRONGEST)
            errors = (np.arctanh(seen) - np.arctanh(stated)) * math.sqrt(len(self) - 3)
            largest = max(largest, float(np.abs(errors).max()))
            if largest > _critical(size**2, len(self)):
                return False
            np.fill_diagonal(stated[:, first:], 0.0)
            total += float((stated**3 * errors).sum())
            weight += float(np.abs(stated**3).sum())
        sums = _group_sums(self.groups)
        ratios = np.square(sums @ self.scores.T).sum(axis=1) / (sums @ correlation @ sums.T).diagonal()
        allowance = 1.0 + 3.0 / math.sqrt(size)  # in standard errors of a single pair
        on_average = abs(total) <= allowance * weight
        return on_average and np.abs(self._variance_errors(ratios)).max() < _critical(len(ratios), len(self))

    def _variance_errors(self, ratios: Floats) -> Floats:
        """Ratios of the members' variances to stated ones, in standard errors (Wilson and Hilferty 1931)."""
        variance = 2.0 / (9.0 * (len(self) - 1))
        return (np.cbrt(ratios) - 1.0 + variance) / math.sqrt(variance)

    def _by_chance(self, errors: Floats) -> bool:
        """Whether chance explains these differences, in standard errors: each, and each group's average."""
        sizes = np.bincount(self.groups)
        averages = np.bincount(self.groups, errors) / sizes
        allowed = _critical(len(sizes), len(self)) * _errors_of_averages(self.scores, self.groups)
        singly = np.abs(errors).max() < _critical(len(errors), len(self))
        return bool(singly and (np.abs(averages) < allowed).all())


def _critical(tests: int, members: int) -> float:
    """Return the standard errors that chance is unlikely to pass in any of so many tests."""
    from scipy.special import stdtrit

    return -float(stdtrit(members - 1, _FALSE_ALARMS / (2 * tests)))


def columns_by_group(groups: Ints) -> list[Ints]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def _group_sums(groups: Ints) -> "sparray":
    """Return the sparse matrix that adds up each group."""
    from scipy import sparse

    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def _errors_of_averages(scores: Floats, groups: Ints) -> Floats:
    """Return for each group the most that is left of a statistic's standard error in its average.

    That is the root of the mean square of the group's correlations.
    """
    errors = []
    for columns in columns_by_group(groups):
        part = scores[:, columns]
        products = part @ part.T if len(columns) > len(part) else part.T @ part
        errors.append(np.linalg.norm(products) / len(columns))
    return np.array(errors)


def fit_ensemble(values: Floats, lower: Floats, upper: Floats, groups: Ints) -> Ensemble:
    """Return what (members, parameters) say. Each must vary, over FEWEST_MEMBERS. A bound may be infinite."""
    from scipy import special, stats

    margin = _ON_BOUND * values.std(axis=0)
    within = (values.min(axis=0) >= lower - margin) & (values.max(axis=0) <= upper + margin)
    sides = (within & (values >= upper - margin)).astype(np.int8) - (within & (values <= lower + margin))
    centre, std = _before_clipping(values, sides, lower, upper)
    normals = (values - centre) / std

    on_bounds = sides != 0
    signs = sides[on_bounds]
    tails = special.ndtr(-signs * normals[on_bounds])
    normals[on_bounds] = -signs * special.ndtri(tails * Streams.of([0], "tails").uniform(len(tails))[0])
    shaped = np.flatnonzero(_not_normal(normals, groups) | (on_bounds.mean(axis=0) > _MOST_ON_BOUNDS))
    # The middle of each tail disturbs the correlations less than a random place in it.
    normals[on_bounds] = -signs * special.ndtri(tails / 2.0)

    shapes = NO_SHAPES
    if len(shaped):
        members = values[:, shaped]
        centre[shaped] = np.median(members, axis=0)
        std[shaped] = members.std(axis=0, ddof=1)
        shapes = fit_shapes(shaped, (members - centre[shaped]) / std[shaped])
        normals[:, shaped] = special.ndtri(stats.rankdata(members, axis=0) / (len(members) + 1))
    return Ensemble(centre, std, shapes, _scores(normals), groups, bool(within.all() and on_bounds.any()))


def _scores(normals: Floats) -> Floats:
    centred = normals - normals.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)


def _before_clipping(
    values: Floats, sides: np.ndarray, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Return the likeliest mean and deviation of each parameter, given which members lie on which bound."""
    from scipy.special import erfcx

    members = len(values)
    origin = values.mean(axis=0)
    inside = np.where(sides == 0, values - origin, 0.0)
    inside_sum = inside.sum(axis=0)
    inside_squares = np.square(inside).sum(axis=0)
    counts = {side: np.count_nonzero(sides == side, axis=0) for side in (-1, 1)}
    mean = np.zeros(len(origin))
    std = values.std(axis=0)
    for _ in range(_ROUNDS):
        total = inside_sum.copy()
        squares = inside_squares.copy()
        for side, bound in ((-1, lower), (1, upper)):
            start = np.where(counts[side] > 0, side * (bound - origin - mean) / std, 0.0)
            beyond = math.sqrt(2.0 / math.pi) / erfcx(start / math.sqrt(2.0))  # a normal's mean past `start`
            expected = mean + side * std * beyond
            total += counts[side] * expected
            squares += counts[side] * (expected**2 + std**2 * (1.0 + start * beyond - beyond**2))
        mean = total / members
        std = np.sqrt(squares / members - mean**2)
    return origin + mean, std * math.sqrt(members / (members - 1))


def _not_normal(normals: Floats, groups: Ints) -> Bools:
    """Return which parameters are too skewed, flat or peaked, either alone or on average with their group."""
    from scipy import stats

    members, size = normals.shape
    errors = np.array([stats.skewtest(normals).statistic, stats.kurtosistest(normals).statistic])
    alone = ~(np.abs(errors) < _critical(2 * size, members)).all(axis=0)
    sizes = np.bincount(groups)
    averages = _group_sums(groups) @ np.nan_to_num(errors).T / sizes[:, None]
    allowed = _critical(2 * len(sizes), members) * _errors_of_averages(_scores(normals), groups)
    return alone | (np.abs(averages).max(axis=1) > allowed)[groups]
