"""Propose draws in an anchor's curved coordinates, solve for their states, and weigh them; see `anchor`.

Outside the anchor's frame a draw is one from the prior. Broyden's method finds the coordinates within it, in
about three runs of the twin. The weight needs the determinant of db/da, which takes a gradient for each
feature. Those share the last run.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.estimate import effective_number
from postrisk_mpi.smc.guided.frame import dots
from postrisk_mpi.smc.guided.scales import NormalScores
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.kernels.base import squares, times
from postrisk_mpi.smc.particles import Chains


class Table(NamedTuple):
    """Views of an array with a row for each draw. Its state follows from its row's number and these."""

    heights: Floats  # that were drawn; 0 in stage one
    log_ratios: Floats  # of the twin's posterior, not normalised, over the proposal; NaN without a solution
    outputs: Floats  # the twin's
    coordinates: Floats

    @staticmethod
    def of(rows: Floats, outputs: int) -> "Table":
        return Table(rows[:, 0], rows[:, 1], rows[:, 2 : 2 + outputs], rows[:, 2 + outputs :])


@dataclass(frozen=True)
class Proposal:
    """The draws about some anchors. In stage two, each height belongs to the nearest anchor.

    A ratio then takes the height to be standard normal. The caller allows for the law that it had.
    """

    target: TwinTarget
    anchors: tuple[Anchor, ...]
    scale: NormalScores | None  # from scores to heights
    streams: Streams

    def blank(self, heights: Floats) -> Floats:
        """Return the rows of draws at these heights, before they are solved."""
        rank = max(len(anchor.frame.mean) for anchor in self.anchors)
        return np.column_stack([heights, np.zeros((len(heights), 1 + self.target.width + rank))])

    def by_anchor(self, heights: Floats) -> list[tuple[Anchor, Ints]]:
        """Return each anchor that serves some of the heights, with their places."""
        levels = self.scale.scores[: len(self.anchors)] if self.scale else np.zeros(1)
        nearest = np.abs(heights[:, None] - levels).argmin(axis=1)
        return [(self.anchors[number], np.flatnonzero(nearest == number)) for number in np.unique(nearest)]

    def split(self, anchor: Anchor, numbers: Ints) -> tuple[Floats, Floats]:
        """Return the prior's draws with these numbers: their coordinates in the frame, and their rest."""
        draws = self.target.problem.prior.draw(self.streams.of_slots(numbers))
        coordinates = times(draws, anchor.frame.functionals.T)
        return coordinates, draws - times(coordinates, anchor.frame.directions)

    def states(self, rows: Floats, numbers: Ints) -> Floats:
        """Return the states of some rows of a `Table`."""
        table = Table.of(rows[numbers], self.target.width)
        states = np.empty((len(numbers), self.target.problem.prior.size))
        for anchor, own in self.by_anchor(table.heights):
            coordinates = table.coordinates[own, : len(anchor.frame.mean)]
            states[own] = self.split(anchor, numbers[own])[1] + times(coordinates, anchor.frame.directions)
        return states


@dataclass(frozen=True)
class Solve:
    """Fill in the chains' `totals`, which are rows of a `Table` from the number `first_number` on."""

    proposal: Proposal
    first_number: int
    counts: Counts
    ticks: int = 1

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        target = self.proposal.target
        table = Table.of(chains.totals, target.width)
        for anchor, own in self.proposal.by_anchor(table.heights[rows]):
            for start in range(0, len(own), target.twin.batch):
                some = rows[own[start : start + target.twin.batch]]
                numbers = self.first_number + chains.slots[some]
                with np.errstate(all="ignore"):
                    solved = _Equations(
                        self.proposal, anchor, numbers, table.heights[some], self.counts
                    ).solve()
                rank = len(anchor.frame.mean)
                table.log_ratios[some], table.outputs[some], table.coordinates[some, :rank] = solved
        yield


class _Equations:
    """b(a) = the drawn b, for some draws of one anchor."""

    def __init__(
        self, proposal: Proposal, anchor: Anchor, numbers: Ints, heights: Floats, counts: Counts
    ) -> None:
        self._target = proposal.target
        self._scale = proposal.scale
        self._anchor = anchor
        self._counts = counts
        self._spreads = np.sqrt(anchor.frame.variances)
        normal, self._rest = proposal.split(anchor, numbers)
        self._drawn = anchor.frame.mean + self._spreads * normal
        if self._scale is not None:
            self._height, self._rate = (one[0] for one in self._scale.with_slopes(np.array([anchor.score])))
            shortfall = self._as_score(heights) - self._linear(self._drawn)[:, -1]
            self._drawn += shortfall[:, None] * anchor.gain[:, -1]

    def _as_score(self, heights: Floats) -> Floats:
        """The last feature is the height, in the score's units at the anchor. That is closer to linear."""
        assert self._anchor.score is not None
        return self._anchor.score + (heights - self._height) / self._rate

    def _linear(self, coordinates: Floats) -> Floats:
        return self._anchor.offsets + times(coordinates, self._anchor.slopes.T)

    def _states(self, rows: Ints, coordinates: Floats) -> Floats:
        return self._rest[rows] + times(coordinates, self._anchor.frame.directions)

    def _curved(self, coordinates: Floats, states: Floats, outputs: Floats) -> Floats:
        """Return b."""
        features = times(self._target.readings(outputs, states), self._anchor.weights.T)
        if self._scale is not None:
            features[:, -1] = self._as_score(self._scale(features[:, -1]))
        return coordinates + times(features - self._linear(coordinates), self._anchor.gain.T)

    def _residuals(self, rows: Ints, coordinates: Floats) -> Floats:
        self._counts["twin"] += len(rows)
        states = self._states(rows, coordinates)
        return self._curved(coordinates, states, self._target.outputs(states)) - self._drawn[rows]

    def _coordinates(self) -> Floats:
        """Return the solutions. The last step is not tried, since the run for the weight follows."""
        coordinates = self._drawn.copy()
        count, rank = coordinates.shape
        rows = np.arange(count)
        inverses = np.tile(np.eye(rank), (count, 1, 1))
        residuals = self._residuals(rows, coordinates)
        caution = np.ones(count)
        for _ in range(h.BROYDEN_ROUNDS):
            steps = -times(residuals[rows], inverses[rows].transpose(0, 2, 1))
            misses = np.sqrt(squares(residuals[rows] / self._spreads))
            coordinates[rows[misses <= h.SOLVED_MISS]] += steps[misses <= h.SOLVED_MISS]
            steps = steps[misses > h.SOLVED_MISS]
            if not len(rows := rows[misses > h.SOLVED_MISS]):
                break
            steps *= (caution[rows] * np.minimum(h.LONGEST_CLIMB / np.sqrt(squares(steps)), 1.0))[:, None]
            new = self._residuals(rows, coordinates[rows] + steps)
            foreseen = times(new - residuals[rows], inverses[rows].transpose(0, 2, 1))
            update = (steps - foreseen)[:, :, None] * times(steps, inverses[rows])[:, None, :]
            inverses[rows] += np.nan_to_num(
                update / dots(steps, foreseen)[:, None, None], posinf=0.0, neginf=0.0
            )
            taken = squares(new) < 4.0 * squares(residuals[rows])
            coordinates[rows[taken]] += steps[taken]
            residuals[rows[taken]] = new[taken]
            caution[rows] = np.where(taken, 1.0, 0.4 * caution[rows])
        return coordinates

    def solve(self) -> tuple[Floats, Floats, Floats]:
        """Return the log ratios, the twin's outputs and the coordinates."""
        anchor = self._anchor
        frame = anchor.frame
        coordinates = self._coordinates() if len(anchor.weights) else self._drawn
        count, rank = coordinates.shape
        states = self._states(np.arange(count), coordinates)
        outputs, gradients = self._target.jacobians(states, np.tile(anchor.weights, (count, 1, 1)))
        self._counts["twin"] += count * max(len(anchor.weights), bool(outputs.size))
        slopes = np.matmul(gradients, frame.directions.T)

        # The proposal's density is taken where the solution has got to, which makes up for its small miss.
        reached = self._curved(coordinates, states, outputs)
        log_proposal = -0.5 * squares((reached - frame.mean) / self._spreads) - np.log(self._spreads).sum()
        if self._scale is not None:
            heights, rates = self._scale.with_slopes(self._target.score(outputs))
            slopes[:, -1] *= (rates / self._rate)[:, None]
            deviations = (self._as_score(heights) - anchor.score_mean) / anchor.score_spread
            log_proposal += 0.5 * (deviations**2 - heights**2) + math.log(anchor.score_spread * self._rate)
        signs, logs = np.linalg.slogdet(np.eye(rank) + np.matmul(anchor.gain, slopes - anchor.slopes))
        log_posterior = -0.5 * squares(coordinates) - self._target.potential(outputs, states)
        is_solved = (signs > 0.0) & (
            squares((reached - self._drawn) / self._spreads) < 4.0 * h.SOLVED_MISS**2
        )
        return np.where(is_solved, log_posterior - log_proposal - logs, np.nan), outputs, coordinates


def are_even(log_ratios: Floats, importance: Floats) -> bool:
    """Return whether draws can be trusted: few have failed, by their `importance`, and many count."""
    solved = np.isfinite(log_ratios)
    if importance[~solved].sum() > h.UNSOLVED_SHARE * importance.sum():
        return False
    ratios = np.exp(log_ratios[solved] - log_ratios[solved].max())
    shares = importance[solved] / importance[solved].sum()
    least = np.interp(effective_number(shares), *h.EVEN_DRAWS)
    return bool(np.sum(shares * ratios) ** 2 / np.sum(shares * ratios**2) > least)
