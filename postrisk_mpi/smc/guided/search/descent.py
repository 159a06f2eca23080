"""From a wide draw that reaches the hazard to the likeliest point of its pathway, by cutting planes.

The descent keeps one point inside the hazard. It moves that towards an aim until it meets the hazard's edge,
and takes the twin's gradient there, which gives a *face*. The next aim is the likeliest point beyond all the
faces. If the aim lies inside the hazard, the point goes there, and the faces are forgotten. So the point
never leaves its pathway, although a short way outside it the gradient may lead to another.

Distances are those of the posterior's normal approximation; see `normal`.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import dots
from postrisk_mpi.smc.guided.search.normal import Normal
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.guided.tasks import count_twin_runs
from postrisk_mpi.smc.particles import Chains


class Descents(NamedTuple):
    """Views of the chains' `totals`."""

    hits: Floats  # the chain's wide draws that have reached the hazard
    best: Floats  # the highest score of the others
    arrived: Floats  # 1 if the descent has found a likeliest point
    progress: Floats  # (chains, 3): the twin's own, at the centre, halfway and at that point
    vectors: Floats  # that point's dual; until then the last hit, or else the best draw, less the centre

    @staticmethod
    def blank(chains: int, size: int) -> Floats:
        totals = np.zeros((chains, 3 + len(h.NOTED_SHARES) + size))
        Descents.of(totals).best[:] = -np.inf
        return totals

    @staticmethod
    def of(totals: Floats) -> "Descents":
        numbers, progress, vectors = np.split(totals, [3, 3 + len(h.NOTED_SHARES)], axis=1)
        return Descents(numbers[:, 0], numbers[:, 1], numbers[:, 2], progress, vectors)


class Faces:
    """Half-spaces gradient @ offset >= bound, where an offset is a state less the centre."""

    def __init__(self) -> None:
        self._gradients: list[Floats] = []
        self._images: list[Floats] = []
        self._bounds: list[float] = []

    def add(self, gradient: Floats, image: Floats, offset: Floats) -> None:
        """Add the face through `offset`. `image` is the covariance times the gradient."""
        length = np.sqrt(np.sum(gradient * image))
        if 0.0 < length < np.inf:
            self._gradients.append(gradient / length)
            self._images.append(image / length)
            self._bounds.append(float(np.sum(gradient * offset) / length))

    def likeliest(self) -> Floats | float:
        """Return the dual of the likeliest offset beyond all faces; NaN if there is none."""
        from scipy.optimize import nnls

        if not self._bounds:
            return np.nan
        gradients = np.array(self._gradients)
        gram = np.einsum("ik,jk->ij", gradients, np.array(self._images))
        factor = np.linalg.cholesky(gram + 1e-6 * np.eye(len(gram)))
        multipliers = nnls(factor.T, np.linalg.solve(factor, self._bounds), maxiter=100 * len(gram))[0]
        return np.einsum("i,ik->k", multipliers, gradients) if multipliers.any() else np.nan


@dataclass(frozen=True)
class Descend:
    """Each tick but the last makes one wide draw. The last descends from the chain's latest hit.

    A chain without a hit first climbs from its best draw, since wide draws seldom meet a corner.

    `goals`, in the twin's score, and `scales` have one entry for each chain of all ranks. `is_known` says
    which states, of the chains with some slots, have come a share of the way to a pathway that has been
    found.
    """

    target: TwinTarget
    normal: Normal
    goals: Floats
    scales: Floats
    is_known: Callable[[Floats, Ints, float], Bools]
    ticks: int
    streams: Streams
    counts: Counts

    def run(self, chains: Chains, rows: Ints, first: int) -> Generator[None, None, None]:
        results = Descents.of(chains.totals)
        slots = chains.slots[rows]
        for tick in range(first, self.ticks):
            with np.errstate(all="ignore"):
                if tick + 1 < self.ticks:
                    self._draw(results, rows, self.streams.of_slots(slots).at(tick))
                else:
                    self._follow(results, rows, slots)
            yield

    def _draw(self, results: Descents, rows: Ints, streams: Streams) -> None:
        slots = streams.slots
        draws = self.scales[slots, None] * self.normal.deviations(streams)
        scores = self.target.score(self._outputs(draws))
        inside = scores >= self.goals[slots]
        states = self.normal.centre + draws
        hits = inside & ~self.is_known(states, slots, h.NEAR_PLANE)
        results.hits[rows[hits]] += 1.0
        better = ~inside & (scores > results.best[rows]) & (results.hits[rows] == 0.0)
        better &= ~self.is_known(states, slots, h.TOWARDS_PLANE)
        results.best[rows[better]] = scores[better]
        results.vectors[rows[hits | better]] = draws[hits | better]

    def _climb(self, offsets: Floats, goals: Floats) -> Floats:
        """Return the offsets moved into the hazard along the gradient; NaN where that does not lead there."""
        arrived = np.full_like(offsets, np.nan)
        rows = np.arange(len(offsets))
        for _ in range(h.CLIMBING_STEPS):
            count_twin_runs(self.counts, self.target, len(rows))
            scores, gradients = self.target.score_and_gradient(self.normal.centre + offsets)
            inside = scores >= goals[rows]
            arrived[rows[inside]] = offsets[inside]
            images = self.normal.covariance_times(gradients)
            slopes = np.sqrt(dots(gradients, images))
            # Half a deviation beyond the edge, so that the step for another face does not undo this one.
            lengths = np.minimum((goals[rows] - scores) / slopes + 0.5, h.LONGEST_CLIMB)
            offsets = offsets + (lengths / slopes)[:, None] * images
            going = ~inside & np.isfinite(offsets).all(axis=1)
            rows = rows[going]
            offsets = offsets[going]
            if not len(rows):
                break
        return arrived

    def _outputs(self, offsets: Floats) -> Floats:
        count_twin_runs(self.counts, self.target, len(offsets))
        return self.target.outputs(self.normal.centre + offsets)

    def _inside(self, offsets: Floats, goals: Floats) -> Bools:
        return self.target.score(self._outputs(offsets)) >= goals

    def _follow(self, results: Descents, rows: Ints, slots: Ints) -> None:
        starts = np.where(results.hits[rows, None] > 0.0, results.vectors[rows], np.nan)
        short = (results.hits[rows] == 0.0) & (results.best[rows] > -np.inf)
        if short.any():
            starts[short] = self._climb(results.vectors[rows[short]], self.goals[slots[short]])
        new = np.isfinite(starts).all(axis=1) & ~self.is_known(
            self.normal.centre + starts, slots, h.NEAR_PLANE
        )
        if not new.any():
            return
        rows = rows[new]
        duals = self._descend(starts[new], self.goals[slots[new]])
        arrived = np.isfinite(duals).all(axis=1)
        if arrived.any():
            offsets = self.normal.covariance_times(duals[arrived])
            progress = [self.target.progress(self._outputs(share * offsets)) for share in h.NOTED_SHARES]
            results.arrived[rows[arrived]] = 1.0
            results.progress[rows[arrived]] = np.column_stack(progress)
            results.vectors[rows[arrived]] = duals[arrived]

    def _last_inside(self, starts: Floats, aims: Floats, goals: Floats) -> Floats:
        """Return the share of the way from each start to its aim that stays within the hazard."""
        shares = np.zeros(len(starts))
        for halving in range(1, h.EDGE_BISECTIONS + 1):
            trial = shares + 0.5**halving
            shares = np.where(self._inside(starts + trial[:, None] * (aims - starts), goals), trial, shares)
        return shares

    def _descend(self, hits: Floats, goals: Floats) -> Floats:
        """Return the dual of each hit's likeliest point; NaN where the gradient does not lead to one."""
        points = hits.copy()
        aims = np.zeros_like(hits)
        found = np.full_like(hits, np.nan)
        distances = np.full(len(hits), np.inf)  # of the nearest aim that was inside
        faces = [Faces() for _ in hits]
        rows = np.arange(len(hits))
        for _ in range(h.DESCENT_ROUNDS):
            shares = self._last_inside(points[rows], aims[rows], goals[rows])
            points[rows] += shares[:, None] * (aims[rows] - points[rows])
            count_twin_runs(self.counts, self.target, len(rows))
            gradients = self.target.score_and_gradient(self.normal.centre + points[rows])[1]
            duals = np.empty_like(gradients)
            images = self.normal.covariance_times(gradients)
            for number, row in enumerate(rows):
                faces[row].add(gradients[number], images[number], points[row])
                duals[number] = faces[row].likeliest()
            usable = np.isfinite(duals).all(axis=1)
            rows = rows[usable]
            duals = duals[usable]
            if not len(rows):
                break
            # A face lies on the edge at best, and a curved edge falls away behind it.
            aims[rows] = (1.0 + h.BEYOND_FACE) * self.normal.covariance_times(duals)
            new_distances = np.sqrt(dots(duals, aims[rows]))
            inside = self._inside(aims[rows], goals[rows])
            gains = np.where(inside, distances[rows] - new_distances, np.nan)
            found[rows[gains > 0.0]] = duals[gains > 0.0]
            distances[rows[gains > 0.0]] = new_distances[gains > 0.0]
            for row in rows[inside]:
                points[row] = aims[row]
                aims[row] = 0.0
                faces[row] = Faces()
            rows = rows[~(gains < h.SETTLED_DISTANCE)]
            if not len(rows):
                break
        return found
