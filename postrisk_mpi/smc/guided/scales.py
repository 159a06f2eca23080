"""The scale on which the levels lie, and how the twin's quantity relates to the model's.

A drawdown or a travel time is far from linear in the field. Its *normal score* z, the standard normal value
that has the same posterior probability of being exceeded, is nearly linear whatever the quantity is. So the
levels are placed on that scale, which the pilot learns as it goes.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h


@dataclass(frozen=True)
class NormalScores:
    """A smooth rising curve through some values and their normal scores, straight beyond its ends."""

    values: Floats
    scores: Floats

    @staticmethod
    def fit(values: Floats, weights: Floats, highest: float) -> "NormalScores | None":
        """From a weighted sample that is good up to the value `highest`. None if the values do not vary."""
        from scipy.special import ndtri

        order = np.argsort(-values, kind="stable")
        exceeded = (np.cumsum(weights[order]) - 0.5 * weights[order]) / weights.sum()
        scores = -ndtri(np.clip(exceeded, 1e-300, 1.0 - 1e-9))[::-1]
        values = values[order][::-1]
        top = max(float(np.interp(highest, values, scores)), h.LOWEST_KNOT + h.KNOT_SPACING)
        knots = np.linspace(h.LOWEST_KNOT, top, 1 + round((top - h.LOWEST_KNOT) / h.KNOT_SPACING))
        at = np.interp(knots, scores, values)
        rising = np.append(np.diff(at) > 1e-12 * np.abs(at).max(), True)
        return NormalScores(at[rising], knots[rising]) if rising.sum() > 1 else None

    @staticmethod
    def of_constant(value: float) -> "NormalScores":
        """Return a stand-in for values that do not vary. Any higher value is far out in its tail."""
        return NormalScores(np.array([value, value + 1e-9 * (abs(value) + 1.0)]), np.array([0.0, 1.0]))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline

        steps = np.diff(self.values) / np.diff(self.scores)
        slopes = 2.0 / (np.append(steps[0], steps) + np.append(steps, steps[-1]))  # these keep it rising
        return CubicHermiteSpline(self.values, self.scores, slopes)

    def with_slopes(self, values: Floats) -> tuple[Floats, Floats]:
        inside = np.minimum(np.maximum(values, self.values[0]), self.values[-1])
        slopes = self._spline(inside, 1)
        return self._spline(inside) + slopes * (values - inside), slopes

    def __call__(self, values: Floats) -> Floats:
        return self.with_slopes(values)[0]


@dataclass(frozen=True)
class Level:
    """A smooth level: weight 1 where the normal score is above `edge`, and a normal curve below that.

    Times the posterior, that gives scores about edge / (1 + width^2).
    """

    scale: NormalScores
    edge: float
    width: float

    @staticmethod
    def around(scale: NormalScores, score: float, width: float) -> "Level":
        return Level(scale, score * (1.0 + width**2), width)

    def shortfall(self, values: Floats) -> tuple[Floats, Floats]:
        """The distance below the edge in widths, and the rate at which it falls as the value rises."""
        scores, slopes = self.scale.with_slopes(values)
        return np.maximum(self.edge - scores, 0.0) / self.width, (scores < self.edge) * slopes / self.width


def log_level(level: Level | None, values: Floats) -> Floats:
    """The log of a level's weight. None stands for the posterior itself."""
    return np.zeros(len(values)) if level is None else -0.5 * np.square(level.shortfall(values)[0])


@dataclass(frozen=True)
class Progress:
    """The value that the levels raise: how far the leading branch has come towards the threshold.

    Each branch counts as the share of its own way, from its posterior median to the threshold. So a branch
    that starts far from the threshold but varies much is followed from the first level on.
    """

    origins: Floats
    distances: Floats

    @staticmethod
    def towards(goal: float, scores: Floats) -> "Progress":
        """From the branches' scores (states, branches) in the posterior."""
        low, median, high = np.quantile(scores, [0.16, 0.5, 0.84], axis=0)
        distances = np.maximum(goal - median, 0.5 * (high - low))
        return Progress(median, np.where(distances > 0.0, distances, 1.0))

    @staticmethod
    def plain(branches: int) -> "Progress":
        return Progress(np.zeros(branches), np.ones(branches))


@dataclass(frozen=True)
class Pairs:
    """The scores that the twin and the model gave to the same states. The estimate uses only their order."""

    twin: Floats
    real: Floats

    def twin_score(self, real: float) -> float:
        """The twin's score that as many pairs reach as reach `real`. Beyond the pairs, a guess."""
        twins = np.sort(self.twin)
        reals = np.sort(self.real)
        at = int(np.searchsorted(reals, real))
        first, last = (at - 1, at) if 0 < at < len(reals) else (0, len(reals) - 1)
        if math.isfinite(reals[first]) and reals[first] < reals[last] < math.inf:
            share = (real - reals[first]) / (reals[last] - reals[first])
            return float(twins[first] + share * (twins[last] - twins[first]))
        if 0 < at < len(reals):
            return float(twins[at - 1 : at + 1].mean())
        return max(real, float(twins[-1])) if at else min(real, float(twins[0]))

    def lowest_twin_score(self, real: float) -> float:
        """A twin's score below which the model is unlikely to reach `real`, even far beyond the pairs.

        The twin's error is taken to grow with the distance from the pairs' mean, as it does within them.
        """
        if not (np.isfinite(self.real).all() and self.real.std()):
            return -math.inf
        trusted = 1.0 - h.ERROR_ALLOWANCE * float(np.std(self.twin - self.real) / self.real.std())
        return float(self.twin.mean() + trusted * (real - self.real.mean())) if trusted > 0.0 else -math.inf

    def real_score(self, twin: float) -> float:
        """The inverse, within the pairs; it can be infinite."""
        at = min(int(np.searchsorted(np.sort(self.twin), twin)), len(self.twin) - 1)
        return float(np.sort(self.real)[at])

    def likely_real_score(self, twin: float) -> float:
        """Return a guess at the model's score that rises with the twin's; NaN if the pairs allow none.

        It follows the pairs in their order, and beyond them the line through the first and the last.
        """
        twins = np.sort(self.twin)
        reals = np.sort(self.real)
        if twins[0] <= twin <= twins[-1]:
            guess = float(np.interp(twin, twins, reals))
        elif twins[0] < twins[-1] and -math.inf < reals[0] < reals[-1] < math.inf:
            guess = float(reals[0] + (twin - twins[0]) * (reals[-1] - reals[0]) / (twins[-1] - twins[0]))
        else:
            return math.nan
        return guess if math.isfinite(guess) else math.nan

    def with_runs(self, twin: Floats, real: Floats) -> "Pairs":
        """With those of these runs that have worked."""
        working = ~np.isnan(real)
        return Pairs(np.append(self.twin, twin[working]), np.append(self.real, real[working]))

    def _placed(self, scale: NormalScores) -> tuple[Floats, Floats]:
        """The normal score at which the model places each state, and how far above the twin's that is."""
        scores = scale(self.twin)
        matched = np.sort(scores)
        return matched, matched - scores[np.lexsort((self.twin, self.real))]

    def scatter(self, scale: NormalScores, near: float | None = None) -> float:
        """By how much the twin misplaces a state, in normal scores; above all `near` one such score."""
        matched, moved = self._placed(scale)
        weights = np.ones(len(moved))
        if near is not None:
            distances = np.minimum(np.abs(matched - near), 1e30)  # a threshold may lie absurdly far away
            weights = 1.0 / (1.0 + distances**4)
        return math.sqrt(float(weights @ np.square(moved) / weights.sum()))

    def unforeseen(self, scale: NormalScores, goal: float) -> int:
        """The states that the model places in the tail, and far higher than the twin's usual error explains.

        They are the sign of a pathway that the twin lacks. The levels lead away from it, so the twin looks
        better at the goal than it is.
        """
        matched, moved = self._placed(scale)
        usual = self.scatter(scale, float(scale(np.array([self.twin_score(goal)]))[0]))
        far = moved > max(h.UNFORESEEN_RISE, h.UNFORESEEN_SCATTERS * usual)
        return int(np.count_nonzero(far & (matched > h.TAIL_SCORE)))
