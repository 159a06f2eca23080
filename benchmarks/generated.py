"""Random problems with exact answers. Run as a script, it checks the answers against plain Monte Carlo.

    python benchmarks/generated.py [--seed 1] [--problems 100] [--draws 200000]

The model sees a few orthonormal features of its standard normal inputs. The hazard is the union of one to
four ways, and a way is the intersection of one to three conditions. A condition holds where one feature,
plus a function of some others, exceeds a bound. No feature or observation serves two conditions, so they are
independent given the data, and the probability of each is a normal tail or a quadrature in one dimension.
The probability is drawn first, and the bounds are solved for. Slopes, jumps, ceilings and flat starts change
the quantity but not the hazardous set.

A problem can have a twin: its own gradients, an exact copy, a copy with wrong slopes and offsets, or a copy
that lacks one of the ways. It then has at least 25 inputs, so that a run with the default settings is guided.

A description lists the ways, each with its share of the probability; "&" joins a way's conditions.

The check builds the same problems with a probability of 0.01 and larger observation errors, and weights
draws from the prior by their likelihood. It uses only the `Problem`, as the sampler does.
"""

import argparse
import math
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import Data, Normal, simulator
from twins import OneSumAtATime

from postrisk_mpi.models.noise import Noise
from postrisk_mpi.smc.kernels.base import squares, times
from postrisk_mpi.smc.problem import Hazard, Problem

DATA = {"no data": 0.5, "linear data": 0.2, "equal modes": 0.1, "minor mode": 0.1, "unequal widths": 0.1}
TWINS = {"own gradient": 0.35, "exact twin": 0.15, "wrong twin": 0.2, "twin without a way": 0.3}
NODES = 200_000  # across a posterior with modes; a radius takes a fiftieth of them


@dataclass(frozen=True)
class Generated:
    problem: Problem
    probability: float
    size: int
    description: str


def _log_uniform(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


class Condition:
    """Holds where one feature, standardised by its posterior, plus `shift(features)` reaches `bound`.

    `shifts` and `weights` are the quadrature rule for the posterior of the shift.
    """

    def __init__(self, feature):
        self.feature, self.mean, self.precision = feature, 0.0, 1.0
        self.add_shift_slopes = None
        self.shift, self.shifts, self.weights = None, np.zeros(1), np.ones(1)
        self.bound, self.slope, self.jump, self.jump_at = 0.0, 1.0, 0.0, 0.0
        self.words = []

    def observe(self, coefficient, value, variance):
        """Update the feature's posterior with value = coefficient * feature + an error of this variance."""
        precision = self.precision + coefficient**2 / variance
        self.mean = (self.precision * self.mean + coefficient * value / variance) / precision
        self.precision = precision

    def curve(self, features, curvature):
        radii = _midpoints(0.0, 16.0, NODES // 50)
        weights = radii ** (len(features) - 1) * np.exp(-0.5 * radii**2)
        self.shift = lambda a: curvature * squares(a[:, features])
        self.add_shift_slopes = lambda a, by, slopes: np.add.at(
            slopes, (slice(None), features), 2.0 * curvature * by[:, None] * a[:, features]
        )
        self.shifts, self.weights = curvature * radii**2, weights / weights.sum()

    def tilt(self, feature, factor, nodes, weights):
        self.shift = lambda a: factor * a[:, feature]
        self.add_shift_slopes = lambda a, by, slopes: np.add.at(slopes, (slice(None), feature), factor * by)
        self.shifts, self.weights = factor * nodes, weights

    def terms(self, bound):
        """Each node's part of the probability."""
        return self.weights * ndtr(self.shifts - bound)

    def solve(self, probability):
        self.bound = brentq(lambda bound: self.terms(bound).sum() / probability - 1.0, -200.0, 200.0)

    def margin(self, a):
        """At least 0 exactly where the condition holds."""
        excess = (a[:, self.feature] - self.mean) * math.sqrt(self.precision) - self.bound
        if self.shift:
            excess = excess + self.shift(a)
        return self.slope * excess - self.jump * (excess < self.jump_at)

    def add_slopes(self, a, by, slopes):
        """Add `by` times the margin's gradient by the features."""
        slopes[:, self.feature] += self.slope * math.sqrt(self.precision) * by
        if self.shift:
            self.add_shift_slopes(a, self.slope * by, slopes)


class Builder:
    """The parts of one problem, in terms of the features `a`."""

    def __init__(self, random, size, least_std):
        self.random, self.size, self.least_std = random, size, least_std
        self.used = 0  # features
        self.observations = []  # the forward function, the value, the std and the features of each

    def take(self, count=1):
        """Features that nothing uses yet."""
        self.used += count
        return list(range(self.used - count, self.used))

    def layout(self, modes):
        """The number of conditions of each way, and whether there is a ceiling, within the inputs at hand."""
        while True:
            ways = self.random.choice([1, 2, 3, 4], p=[0.3, 0.35, 0.2, 0.15])
            counts = self.random.choice([1, 2, 3], ways, p=[0.7, 0.2, 0.1]).tolist()
            ceiling = self.random.random() < 0.2
            if sum(counts) + ceiling + modes <= self.size:
                return counts, ceiling

    def shares(self, count):
        """Of the probability, the largest first: comparable, or up to four orders of magnitude apart."""
        orders = 0.5 if self.random.random() < 0.5 else 4.0
        shares = np.sort(10.0 ** -self.random.uniform(0.0, orders, count))[::-1]
        return shares / shares.sum()

    def add_modes(self, condition, feature, kind, probability):
        """One observation that two values of `feature` fit. The condition depends on that feature."""
        random, ratio = self.random, 1.0
        if kind == "equal modes":
            high = random.uniform(0.8, 2.5)
            low = -high
        elif kind == "minor mode":
            low, weight = random.uniform(-1.0, 0.0), max(probability ** random.uniform(0.3, 0.7), 1e-5)
            high = math.sqrt(low**2 - 2.0 * math.log(weight))
        else:
            low, high = -random.uniform(0.8, 2.0), random.uniform(0.8, 2.0)
            ratio = _log_uniform(random, 3.0, 20.0)
        middle = 0.5 * (low + high)
        std = max(_log_uniform(random, 0.02, 0.15), self.least_std)  # about the width of the lower mode

        def forward(b):
            return (b - low) * (b - high) / (high - low) * (1.0 + (ratio - 1.0) * expit(8.0 * (b - middle)))

        self.observations.append((lambda a: forward(a[:, feature]), 0.0, std, {feature}))
        nodes = _midpoints(-10.0, 10.0, NODES)
        weights = np.exp(-0.5 * nodes**2 - 0.5 * (forward(nodes) / std) ** 2)
        weights /= weights.sum()
        nodes, weights = nodes[weights > 1e-30], weights[weights > 1e-30]
        factor, upper = random.uniform(0.2, 1.0), nodes > middle
        if kind != "minor mode":
            condition.tilt(feature, factor * random.choice([-1.0, 1.0]), nodes, weights)
            condition.words.append("tilted")
            return
        for _ in range(15):  # until the minor mode holds most of the condition's probability
            condition.tilt(feature, factor, nodes, weights)
            condition.solve(probability)
            if condition.terms(condition.bound)[upper].sum() > 0.8 * probability:
                break
            factor *= 1.25
        condition.words.append(f"in a mode of {weights[upper].sum():.0e}")

    def add_curvature(self, condition):
        count = min(round(_log_uniform(self.random, 1.0, 10.0)), self.size - self.used)
        convex = self.random.random() < 0.5  # the hazardous set
        curvature = -_log_uniform(self.random, 0.05, 0.5) if convex else _log_uniform(self.random, 0.03, 0.25)
        condition.curve(self.take(count), curvature / math.sqrt(count))
        condition.words.append("convex" if convex else "concave")

    def add_linear_data(self, conditions, count):
        """Each observation sees one condition's feature and, if one is left, a feature of its own."""
        random = self.random
        truths = random.normal(size=len(conditions))
        for index in random.integers(len(conditions), size=count):
            condition, std = conditions[index], max(_log_uniform(random, 0.03, 1.0), 2.0 * self.least_std)
            own = random.uniform(0.3, 1.0) if self.used < self.size else 0.0
            first, other = condition.feature, self.take()[0] if own else condition.feature
            seen, variance = math.sqrt(1.0 - own**2), own**2 + std**2
            value = seen * truths[index] + math.sqrt(variance) * random.normal()
            condition.observe(seen, value, variance)
            self.observations.append((_combination(first, seen, other, own), value, std, {first, other}))

    def add_slopes(self, ways, ceiling):
        """A way can be steep only beside a gentle one or a ceiling."""
        random = self.random
        steep = random.random(len(ways)) < 0.5
        if steep.all() and not ceiling:
            steep[random.integers(len(ways))] = False
        for way, is_steep in zip(ways, steep, strict=True):
            for condition in way:
                condition.slope = _log_uniform(random, *((4.0, 30.0) if is_steep else (0.5, 2.0)))
                condition.words.insert(0, "steep" if is_steep else "gentle")
                if random.random() < 0.15:
                    condition.jump = random.uniform(0.5, 3.0)
                    condition.jump_at = min(random.uniform(-2.0, 1.0), 0.0)  # a third at the threshold
                    condition.words.append("jump")

    def safe_margin(self, feature):
        """A word and a margin that stays below 0: a ceiling along `feature`, a flat start, or neither."""
        random = self.random
        gap, corner = random.uniform(0.5, 2.0), random.uniform(1.0, 3.0)
        if feature is None:
            return ("flat start", lambda a: -corner) if random.random() < 0.15 else ("", lambda a: -math.inf)
        if random.random() < 0.5:
            return "smooth ceiling", lambda a: corner * (np.tanh(a[:, feature] / corner) - 1.0) - gap
        return "flat ceiling", lambda a: np.minimum(a[:, feature] - corner, 0.0) - gap

    def axes(self):
        """A word and the orthonormal columns that give the features."""
        if self.random.random() < 0.2:
            return "", np.eye(self.size)[:, self.random.permutation(self.size)[: self.used]].copy()
        return "rotated", np.linalg.qr(self.random.normal(size=(self.size, self.used)))[0]

    def data(self, axes):
        """Each observation is divided by its std."""
        if not self.observations:
            return None

        def forward(states):
            a = times(states, axes)
            return np.stack([predict(a) / std for predict, _, std, _ in self.observations], axis=1)

        return Data(forward, [value / std for _, value, std, _ in self.observations], 1.0)


def _combination(first, first_factor, second, second_factor):
    return lambda a: first_factor * a[:, first] + second_factor * a[:, second]


def _add_slopes(function, features, a, by, slopes):
    """Add `by` times the gradient of a function of a few features, by central differences."""
    for feature in features:
        step = 1e-6 * (np.arange(a.shape[1]) == feature)
        slopes[:, feature] += by * (function(a + step) - function(a - step)) / 2e-6


@dataclass(frozen=True)
class Equations(OneSumAtATime):
    """A problem's quantity and data with their gradients, as the sampler's `Twin`."""

    axes: np.ndarray
    ways: list
    safe_margin: object
    ceiling_features: list
    observations: list
    threshold: float
    scale: float
    offsets: np.ndarray | float = 0.0  # of the predictions, in standard errors
    is_model: bool = False
    branches, reduction, batch = 1, "highest", 64

    @cached_property
    def errors(self):
        return (
            Noise([value / std for _, value, std, _ in self.observations], 1.0) if self.observations else None
        )

    def margins(self, a):
        """Of each condition by way, and of each way with the safe margin last."""
        of_conditions = [np.array([condition.margin(a) for condition in way]) for way in self.ways]
        safe = np.broadcast_to(self.safe_margin(a), len(a))
        return of_conditions, np.array([*(margins.min(axis=0) for margins in of_conditions), safe])

    def quantity(self, states):
        return self.threshold + self.scale * self.margins(times(states, self.axes))[1].max(axis=0)

    def run(self, states, quantity, weigh):
        a = times(states, self.axes)
        outputs = np.empty((len(a), len(self.observations) + quantity))
        for column, (predict, _, std, _) in enumerate(self.observations):
            outputs[:, column] = predict(a) / std
        outputs[:, : len(self.observations)] += self.offsets
        if quantity:
            of_conditions, of_ways = self.margins(a)
            outputs[:, -1] = self.threshold + self.scale * of_ways.max(axis=0)
        if weigh is None:
            return outputs, None
        weights, slopes = weigh(slice(None), outputs), np.zeros_like(a)
        for by, (predict, _, std, features) in zip(weights.T, self.observations, strict=False):
            _add_slopes(predict, features, a, by / std, slopes)
        if quantity:
            by_way = (
                self.scale * weights[:, -1] * (of_ways.argmax(axis=0) == np.arange(len(of_ways))[:, None])
            )
            _add_slopes(self.safe_margin, self.ceiling_features, a, by_way[-1], slopes)
            for way, margins, by in zip(self.ways, of_conditions, by_way, strict=False):
                for number, condition in enumerate(way):
                    condition.add_slopes(a, by * (margins.argmin(axis=0) == number), slopes)
        return outputs, times(slopes, self.axes.T)


def _twin(exact, random):
    """A word and a twin of one of the kinds in `TWINS`. Only a problem with several ways can lack one."""
    kind = str(random.choice(list(TWINS), p=list(TWINS.values())))
    if kind == "own gradient":
        return kind, replace(exact, is_model=True)
    if kind == "exact twin":
        return kind, exact
    if kind == "twin without a way" and len(exact.ways) > 1:
        lacking = random.integers(len(exact.ways))
        return f"twin without way {lacking + 1}", replace(
            exact, ways=exact.ways[:lacking] + exact.ways[lacking + 1 :]
        )
    error = _log_uniform(random, 0.01, 0.1)
    axes = exact.axes + error * random.normal(size=exact.axes.shape) / math.sqrt(len(exact.axes))
    offsets = 2.0 * random.normal(size=len(exact.observations))
    return f"twin wrong by {error:.0%}", replace(exact, axes=axes, offsets=offsets)


def generate(seed, number, probability=None, least_std=0.0, with_twin=False):
    """Problem `number` of a seed. `probability` and `least_std` make it easy enough for plain Monte Carlo."""
    random = np.random.default_rng([seed, number])
    size, drawn = round(_log_uniform(random, 25 if with_twin else 2, 400)), _log_uniform(random, 1e-9, 1e-3)
    probability, builder = probability or drawn, Builder(random, size, least_std)
    data = str(random.choice(list(DATA), p=list(DATA.values())))
    modes = data not in ("no data", "linear data")

    counts, ceiling = builder.layout(modes)
    ways = [[Condition(feature) for feature in builder.take(count)] for count in counts]
    conditions = [condition for way in ways for condition in way]
    ceiling_features = builder.take(int(ceiling))
    safe_word, safe_margin = builder.safe_margin(ceiling_features[0] if ceiling else None)
    shares, targets = builder.shares(len(ways)), []
    for way, share in zip(ways, shares, strict=True):
        powers = random.uniform(0.3, 1.0, len(way))
        if data == "minor mode" and way is ways[0]:
            powers[0] = 3.0 * powers.sum()  # the first condition must be rarer than the mode
        # The ways' complements multiply to 1 - probability, and the conditions to their way's probability.
        targets.extend((-math.expm1(share * math.log1p(-probability))) ** (powers / powers.sum()))

    if modes:
        builder.add_modes(conditions[0], builder.take()[0], data, targets[0])
    for condition in conditions:
        if condition.shift is None and builder.used < size and random.random() < 0.3:
            builder.add_curvature(condition)
    if data != "no data":
        builder.add_linear_data(conditions, random.integers(1, 7) - modes)
        data = f"{data}, {len(builder.observations)} obs."
    builder.add_slopes(ways, ceiling)
    for condition, target in zip(conditions, targets, strict=True):
        condition.solve(target)

    axes_word, axes = builder.axes()
    hazard = Hazard("above" if random.random() < 0.5 else "below", (random.uniform(-10.0, 10.0),))
    scale = hazard.sign * _log_uniform(random, 0.1, 10.0)

    exact = Equations(
        axes, ways, safe_margin, ceiling_features, builder.observations, hazard.thresholds[0], scale
    )
    twin_word, twin = _twin(exact, random) if with_twin else ("", None)

    union = " | ".join(
        " & ".join(" ".join(condition.words) for condition in way) + f" ({share:.2g})" * (len(ways) > 1)
        for way, share in zip(ways, shares, strict=True)
    )
    description = "; ".join(filter(None, [union, safe_word, data, axes_word, hazard.kind, twin_word]))
    problem = Problem(Normal(size), simulator(exact.quantity, builder.data(axes)), hazard, twin=twin)
    return Generated(problem, probability, size, description)


def z_score(generated, draws, random, batch=5000):
    """How many standard errors plain Monte Carlo, weighted by the likelihood, lies above the answer."""
    model, hazard = generated.problem.simulator, generated.problem.hazard
    total = squared = 0.0
    for _ in range(math.ceil(draws / batch)):
        states = random.standard_normal((batch, generated.size))
        hits = hazard.score(model.quantity(states, math.inf)[0]) >= hazard.goals[0]
        weights = np.exp(model.likelihood.fit(states).log_likelihood) if model.likelihood else 1.0
        terms = weights * (hits - generated.probability)
        total, squared = total + terms.sum(), squared + terms @ terms
    return total / math.sqrt(squared)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--draws", type=int, default=200_000)
    arguments = parser.parse_args()
    threadpool_limits(1)
    random = np.random.default_rng(arguments.seed)
    problems = [generate(arguments.seed, number, 0.01, 0.4) for number in range(1, arguments.problems + 1)]
    scores = np.array([z_score(generated, arguments.draws, random) for generated in problems])
    worst = int(np.abs(scores).argmax())
    print(f"{len(scores)} z-scores: mean {scores.mean():.2f}, standard deviation {scores.std():.2f}")
    print(f"worst: {scores[worst]:.2f}, problem {worst + 1} ({problems[worst].description})")
    sys.exit(int(abs(scores[worst]) > 4.5))


if __name__ == "__main__":
    main()
