"""The hazard's probability at a site of site_models.py, by a calculation that imports nothing of postrisk.

The heads come from a finite-difference solver of its own. The probability comes from importance sampling, in
coordinates in which the posterior is nearly standard normal. There is no Markov chain and no optimiser that
could settle on one pathway.

A share of all draws is defensive. They are wide along *axes*: every scalar, and for every watched cell and
well the direction in which the field moves its head most. Every mechanism that a site can have acts along
these. The axes are widened a few at a time, in all combinations and with both signs, so a pathway is sampled
whether or not a gradient points to it. The other draws lie around the hazardous ones of earlier rounds, and
only lower the variance. The estimate uses fresh draws alone.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.special import logsumexp

CLOSURE = 5e-5  # m, the change of head at which the solver stops
MOST_ITERATIONS = 300
WIDE = 3.5  # the standard deviation along an axis that is widened
WIDE_AXES = 2.0  # the mean number of those in a defensive draw
DEFENSIVE_SHARE = 0.4
CENTRES = 8  # of the other draws
SPREAD = 1.2  # their standard deviation along the axes
ROUND = 8000  # draws
TARGET_ERROR = 0.03
FRESH_ROUNDS = range(5, 26)  # at least and at most


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _solve_band(band, right):
    """Solve in place, without pivoting. band[i, j] is the symmetric matrix's entry (i, i + j)."""
    width = np.uint64(band.shape[1])
    count = np.uint64(len(band)) - width  # the last rows are padding
    one = np.uint64(1)
    for i in range(count):
        band[i, 0] = 1.0 / band[i, 0]
        for j in range(one, width):
            factor = band[i, j] * band[i, 0]
            right[i + j] -= factor * right[i]
            for m in range(j, width):
                band[i + j, m - j] -= factor * band[i, m]
    for back in range(count):
        i = count - one - back
        rest = right[i]
        for j in range(one, width):
            rest -= band[i, j] * right[i + j]
        right[i] = rest * band[i, 0]


@numba.njit(cache=True, error_model="numpy")
def _solve(conductivity, terms, entries, faces, bottom, top, start, capacity, convertible, newton):
    """Return the heads by draw, period and cell: -inf in a dry cell, and NaN where the iteration fails.

    This is Picard's iteration from the last period's heads, as in MODFLOW. Without the Newton formulation, a
    cell is dry for good once an iterate lies below its bottom. With it, upstream saturations count.
    """
    count = len(bottom)
    heads = np.full((len(terms), len(capacity), count), np.nan)
    width = (faces[:, 1] - faces[:, 0]).max() + 1
    band = np.empty((count + width, width))
    right = np.empty(count + width)
    head = np.empty(count)
    before = np.empty(count)
    saturation = np.ones(count)
    resistance = np.empty(count)
    ramp = np.empty(terms.shape[2])  # the place on each well's ramp at which its rate is linearised
    for draw in range(len(terms)):
        head[:] = start
        for period in range(len(capacity)):
            for i in range(count):
                before[i] = head[i]
            ramp[:] = 1.0
            for _ in range(MOST_ITERATIONS):
                band[:] = 0.0
                right[:] = 0.0
                change = 0.0
                for i in range(count):
                    if convertible:
                        saturation[i] = min(max((head[i] - bottom[i]) / (top - bottom[i]), 1e-6), 1.0)
                    thickness = (top - bottom[i]) * (1.0 if newton else saturation[i])
                    resistance[i] = 0.5 / (conductivity[draw, i] * thickness)
                    band[i, 0] = 1.0 if head[i] == -np.inf else capacity[period]
                    right[i] = 0.0 if head[i] == -np.inf else capacity[period] * before[i]
                for face in range(len(faces)):
                    i, j = faces[face, 0], faces[face, 1]
                    if min(head[i], head[j]) > -np.inf:
                        conductance = 1.0 / (resistance[i] + resistance[j])
                        if newton:
                            conductance *= saturation[i] if head[i] > head[j] else saturation[j]
                        band[i, 0] += conductance
                        band[j, 0] += conductance
                        band[i, j - i] = -conductance
                for entry in range(len(entries)):
                    stress, i = entries[entry, 0], entries[entry, 1]
                    if head[i] == -np.inf:
                        continue
                    rate = terms[draw, period, stress, 0]
                    conductance = terms[draw, period, stress, 1]
                    level = terms[draw, period, stress, 2]
                    floor = terms[draw, period, stress, 3]
                    height = terms[draw, period, stress, 4]
                    if height > 0.0:  # the rate fades to 0 at the floor; short steps keep it from cycling
                        wanted = min(max((head[i] - floor) / height, -0.01), 1.01)
                        x = min(max(wanted, ramp[stress] - 0.3), ramp[stress] + 0.3)
                        ramp[stress] = x
                        change = max(change, abs(x - wanted) * height)
                        share, slope = (x * x * (3.0 - 2.0 * x), 6.0 * x * (1.0 - x)) if newton else (x, 1.0)
                        if not 0.0 < x < 1.0:
                            share, slope = (1.0 if x >= 1.0 else 0.0), 0.0
                        band[i, 0] -= rate * slope / height
                        right[i] += rate * (share - slope * (x + floor / height))
                    elif head[i] > floor:
                        band[i, 0] += conductance
                        right[i] += rate + conductance * level
                    else:
                        right[i] += rate + conductance * (level - floor)
                _solve_band(band, right)
                for i in range(count):
                    if head[i] > -np.inf:
                        dries = convertible and not newton and right[i] <= bottom[i]
                        change = np.inf if dries else max(change, abs(right[i] - head[i]))
                        head[i] = -np.inf if dries else right[i]
                if change < CLOSURE:
                    break
            if not change < CLOSURE:
                break
            for i in range(count):
                heads[draw, period, i] = head[i]
    return heads


def heads(site, normals, periods=None):
    """Return the heads by draw, period and cell, for rows of the prior's standard normals."""
    conductivity, values = site.inputs(normals)
    terms = np.zeros((len(normals), site.periods, len(site.stresses), 5))
    for index, stress in enumerate(site.stresses):
        for column, term in enumerate(site.terms(stress, values[stress.name])):
            terms[:, stress.first :, index, column] = np.broadcast_to(term, terms.shape[:2])[
                :, stress.first :
            ]
    entries = [(index, cell) for index, stress in enumerate(site.stresses) for cell in stress.cells]
    cells = np.arange(site.cells).reshape(site.rows, site.columns)
    pairs = ((cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:]))
    faces = np.vstack([np.column_stack([first.ravel(), second.ravel()]) for first, second in pairs])
    capacity = np.full(site.periods, site.storage * site.spacing**2 / site.period_length)
    capacity[0] = 0.0
    aquifer = (site.bottom, site.top, site.start, capacity[:periods], site.convertible, site.newton)
    return _solve(conductivity, terms, np.array(entries), faces, *aquifer)


def scores(site, all_heads):
    """Return the quantity, with the sign that makes a higher one more hazardous."""
    return (site.sign * all_heads[:, 1:, site.watched]).max(axis=(1, 2))


def slopes(function, point, step=0.05):
    """Return the derivatives of a function of rows, with one row for each coordinate."""
    steps = step * np.eye(len(point))
    return (function(point + steps) - function(point - steps)) / (2.0 * step)


class Posterior:
    """Coordinates in which the posterior is nearly standard normal.

    They are those of the normal approximation at the mode, with a shear. It moves a point along the
    directions that the data fix, by an amount that depends only on the other directions, and so takes up the
    curvature of the data's fit without changing any volume.
    """

    def __init__(self, site):
        self.site = site
        self.mode = np.zeros(site.size)
        for _ in range(12):  # damped Gauss-Newton steps; the weights correct whatever these leave
            jacobian = slopes(self._misfits_at, self.mode)
            precision = np.eye(site.size) + jacobian @ jacobian.T
            gradient = self.mode + jacobian @ self._misfits_at(self.mode[None])[0]
            self.mode = self.mode - 0.5 * np.linalg.solve(precision, gradient)
        values, vectors = np.linalg.eigh(precision)
        self.factor = (vectors / np.sqrt(values)) @ vectors.T
        self.jacobian = self.factor @ jacobian
        self.fixed = vectors[:, values > 3.0]
        self.centre = self._misfits_at(self.mode[None])

    def misfits(self, all_heads):
        return (all_heads[:, 0, self.site.observed] - self.site.measured) / self.site.error

    def _misfits_at(self, normals):
        return self.misfits(heads(self.site, normals, periods=1))

    def normals(self, points):
        """Return the prior's standard normals at these points."""
        if self.fixed.size:
            free = points - points @ self.fixed @ self.fixed.T
            curvature = self._misfits_at(self.mode + free @ self.factor) - self.centre - free @ self.jacobian
            curvature = np.nan_to_num(curvature, posinf=0.0, neginf=0.0)
            points = points - curvature @ self.jacobian.T @ self.fixed @ self.fixed.T
        return self.mode + points @ self.factor

    def heads(self, points):
        return heads(self.site, self.normals(points))

    def axes(self):
        """Return orthonormal columns: the scalars, and the field's effects on the watched cells and wells."""
        site = self.site
        cells = sorted({*site.watched, *(stress.cells[0] for stress in site.stresses if stress.is_well)})
        effects = slopes(lambda points: self.heads(points)[:, 1:, cells].mean(axis=1), np.zeros(site.size))
        return np.linalg.qr(np.hstack([np.eye(site.size)[:, site.cells :], effects]))[0]


@dataclass(frozen=True)
class Draws:
    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray  # the posterior's density over the proposal's, but for a constant
    scores: np.ndarray  # NaN where the solver failed

    @staticmethod
    def joined(rounds):
        return Draws(*map(np.concatenate, zip(*(vars(draws).values() for draws in rounds), strict=True)))

    def level(self, probability):
        """Return the score that is passed with this probability."""
        order = np.argsort(-np.nan_to_num(self.scores, nan=-math.inf))
        passed = np.cumsum(self.weights[order]) / self.weights.sum()
        return self.scores[order[np.searchsorted(passed, probability)]]

    def estimate(self, level):
        """Return the probability, and its relative standard error, which includes the failed draws."""
        weights = self.weights / self.weights.sum()
        hazardous = self.scores >= level
        probability = weights @ hazardous
        error = np.linalg.norm(weights * (hazardous - probability)) + weights @ np.isnan(self.scores)
        return float(probability), float(error / probability)


class Proposal:
    """The defensive draws, mixed with normal densities around the centres that `adapt` has found."""

    def __init__(self, posterior, rng):
        self.posterior = posterior
        self.rng = rng
        self.axes = posterior.axes()
        self.centres = np.zeros((0, len(self.axes)))
        self.shares = np.ones(1)  # the defensive draws' comes first

    def draw(self, count):
        rng, axes = self.rng, self.axes
        chance = min(WIDE_AXES / axes.shape[1], 0.5)
        component = rng.choice(len(self.shares), count, p=self.shares)
        spreads = np.where(rng.random((count, axes.shape[1])) < chance, WIDE, 1.0)
        spreads[component > 0] = SPREAD
        points = rng.standard_normal((count, len(axes)))
        points += (points @ axes * (spreads - 1.0)) @ axes.T
        points[component > 0] += self.centres[component[component > 0] - 1]

        along = points @ axes
        narrow = math.log1p(-chance) - 0.5 * along**2
        wide = math.log(chance / WIDE) - 0.5 * (along / WIDE) ** 2
        across = (points**2).sum(axis=1) - (along**2).sum(axis=1)
        defensive = np.logaddexp(narrow, wide).sum(axis=1) - 0.5 * across
        near = _squared_distances(along, self.centres @ axes)
        adapted = -0.5 * (_squared_distances(points, self.centres) - near + near / SPREAD**2)
        adapted -= axes.shape[1] * math.log(SPREAD)
        density = logsumexp(np.column_stack([defensive, adapted]) + np.log(self.shares), axis=1)

        posterior = self.posterior
        normals = posterior.normals(points)
        all_heads = heads(posterior.site, normals)
        target = -0.5 * ((normals**2).sum(axis=1) + (posterior.misfits(all_heads) ** 2).sum(axis=1))
        weights = np.nan_to_num(np.exp(target - density))
        return Draws(points, normals, weights, scores(posterior.site, all_heads))

    def adapt(self, draws, level):
        """Put the centres on clusters of the hazardous draws. A small cluster gets more than its share."""
        hazardous = draws.scores >= level
        points, weights = draws.points[hazardous], draws.weights[hazardous]
        weights = np.minimum(weights, np.sort(weights)[-min(10, len(weights))])  # so that no draw decides
        along = points @ self.axes
        centres = along[[weights.argmax()]]
        while len(centres) < CENTRES:
            chances = weights * _squared_distances(along, centres).min(axis=1) ** 2 + 1e-300
            centres = np.vstack([centres, along[self.rng.choice(len(along), p=chances / chances.sum())]])
        for _ in range(10):
            closeness = -0.5 * _squared_distances(along, centres)
            members = weights[:, None] * np.exp(closeness - logsumexp(closeness, axis=1, keepdims=True))
            masses = members.sum(axis=0)
            members /= masses
            centres = members.T @ along
        across = members.T @ (points - along @ self.axes.T)
        noise = len(self.axes) * (members**2).sum(axis=0)  # the squared length that chance would give
        kept = np.clip(1.0 - noise / (across**2).sum(axis=1), 0.0, 1.0)
        self.centres = centres @ self.axes.T + kept[:, None] * across
        shares = np.sqrt(masses)
        self.shares = np.append(DEFENSIVE_SHARE, (1.0 - DEFENSIVE_SHARE) * shares / shares.sum())


def _squared_distances(points, centres):
    squares = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
    return np.maximum(squares - 2.0 * points @ centres.T, 0.0)


@dataclass(frozen=True)
class Answer:
    threshold: float  # a head
    probability: float
    error: float  # relative
    hazardous: np.ndarray  # the prior's standard normals, of draws from the posterior within the hazard


def answer(site, rng, threshold=None, count=ROUND):
    """Return the probability of the threshold, or of one that is chosen to have about `site.rarity`."""
    proposal = Proposal(Posterior(site), rng)
    rounds = [proposal.draw(count)]
    for _ in range(3):
        rounds.append(proposal.draw(count))
        draws = Draws.joined(rounds[-2:])
        if threshold is None:
            level = math.floor(1000.0 * min(draws.level(site.rarity), site.highest_score)) / 1000.0
        else:
            level = site.sign * threshold
        proposal.adapt(draws, level)

    rounds = []
    while len(rounds) < FRESH_ROUNDS[-1]:
        rounds.append(proposal.draw(count))
        draws = Draws.joined(rounds)
        probability, error = draws.estimate(level)
        if len(rounds) in FRESH_ROUNDS and error <= TARGET_ERROR:
            break
    chances = draws.weights * (draws.scores >= level)
    chosen = rng.choice(len(chances), 1000, p=chances / chances.sum())
    return Answer(site.sign * level, probability, error, draws.normals[chosen])
