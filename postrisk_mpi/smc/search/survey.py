"""Draws that are wider than the posterior, and which of those in the region belong to no known part of it.

An event 4.5 deviations out is at 1.8 once the spread is 2.5 times as wide, in any number of dimensions. So a
few hundred draws hit it, whether or not the quantity gives a sign of it on the way.

A hit is *joined* to a known point if the point halfway between them is in the region too, and if none of the
predictions there lies well outside those at the two ends, as one does between two modes of the posterior.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.levels import deviations, normal_tail
from postrisk_mpi.smc.particles import Particles, sample_size
from postrisk_mpi.smc.search.importance import Draws
from postrisk_mpi.smc.search.runs import Widened
from postrisk_mpi.smc.search.space import Space


def scale_for(probability: float, count: int) -> float:
    """Return the widening at which `count` draws hit a half-space of this probability often enough."""
    distance = min(max(deviations(h.WANTED_HITS / count), h.NEAREST_HITS), h.FARTHEST_HITS)
    return min(max(deviations(probability) / distance, 1.0), h.WIDEST_SCALE)


@dataclass
class Survey:
    """The hits among one set of draws, and what is known of them so far."""

    space: Space
    draws: Widened
    share: float  # of the posterior, that the draws were widened from
    working: int  # draws at which the region could be told
    found: int  # hits, of which only some may be kept
    slots: Ints
    hits: Particles
    unfollowed: Bools  # joined to no region that the search has examined
    unexplained: Bools  # nor to any particle
    apart: Bools  # nor was any halfway point inside the region, on this side of the data's modes
    tries: int = 0  # hits that were followed
    false_alarms: int = 0  # hits in a row that were apart, and yet led to a known region

    @staticmethod
    def of(space: Space, draws: Widened, outputs: Particles, share: float) -> "Survey":
        """Return the survey of some draws. Of many hits it keeps those that fit the data best."""
        affordable = max(len(draws) // h.DRAWS_PER_HIT, min(len(draws) // 3, h.KNOWN_POINTS), 1)
        most = min(affordable, h.MOST_HITS, sample_size(space.problem.prior.size))
        margins = space.margins(outputs)
        inside = (margins >= 0.0) & (space.goal is not None or np.isfinite(outputs.log_likelihood))
        slots = np.flatnonzero(inside)
        slots = slots[np.argsort(-outputs.log_likelihood[slots], kind="stable")][:most]
        hits = replace(
            outputs[slots],
            states=draws.states(space.problem.prior, slots) if len(slots) else outputs.states[slots],
        )
        working = int(np.count_nonzero(inside | ~np.isnan(outputs.quantity)))
        all_hits = np.ones(len(slots), bool)
        return Survey(
            space,
            draws,
            share,
            working,
            int(inside.sum()),
            slots,
            hits,
            all_hits,
            all_hits.copy(),
            all_hits.copy(),
        )

    def join_to_particles(self, particles: Particles) -> None:
        """Try each hit with those of a few particles that are nearest to it."""
        known = particles.thinned(h.KNOWN_POINTS)
        if not (len(known) and len(self.hits)):
            return
        distances = 0.5 * squares(known.states) - self.hits.states @ known.states.T
        for nearest in np.argsort(distances, axis=1, kind="stable").T[: h.JOIN_TRIES]:
            rows = np.flatnonzero(self.unexplained)[: self.space.runs.left]
            self._join(rows, known[nearest[rows]])

    def join_to_region(self, pilot: Draws) -> None:
        """Mark the hits that the pilot reaches as explained. This needs no model run."""
        if len(rows := np.flatnonzero(self.unfollowed)):
            hits = self.hits[rows]
            reached = rows[pilot.reaches(self.space.coordinates(hits.states), self.space.residuals(hits))]
            self.unfollowed[reached] = self.unexplained[reached] = False

    def join_to_centre(self, centre: Particles) -> None:
        """Try each unfollowed hit with a region's most probable point."""
        rows = np.flatnonzero(self.unfollowed)[: self.space.runs.left]
        self.unfollowed[self._join(rows, centre[np.zeros_like(rows)])] = False

    @property
    def minor(self) -> bool:
        """Whether the draws are about a mode that has next to no particles."""
        return self.share <= h.CONFIRMED_SHARE

    @property
    def suspicious(self) -> Bools:
        """The hits that nothing known can account for. A curved posterior alone leaves some unexplained."""
        return self.unexplained & (self.apart | self.minor)

    def promise(self) -> float:
        """Return its priority: the survey of the highest has its next hit followed."""
        return self.rules_out() / 4.0**self.tries

    def next_hit(self) -> int:
        """Return the row of the unfollowed hit of which least is known."""
        return int(np.argmax(np.where(self.unfollowed, self.unexplained.astype(int) + self.suspicious, -1)))

    def followed(self, row: int, suspicious: bool, in_vain: bool) -> None:
        """Note that a hit was followed; `in_vain` if it has led to a region that was known."""
        if suspicious:
            self.false_alarms = self.false_alarms + 1 if in_vain else 0
        self.unfollowed[row] = self.unexplained[row] = False
        self.tries += 1

    def could_matter(self, hits: int, probability: float) -> bool:
        """Return whether so many hits are not far fewer than a half-space of this probability would leave."""
        expected = normal_tail(deviations(probability / self.share) / self.draws.scale)
        return hits >= h.TELLING_HITS and self.share_of(hits) >= h.TELLING_SHARE * expected

    def is_telling(self, probability: float) -> bool:
        """Return whether the hits point to a further way, and not only to a known one that is not convex."""
        count = int(np.count_nonzero(self.suspicious))
        return self.false_alarms < h.FALSE_ALARMS and self.could_matter(count, probability)

    def _join(self, rows: Ints, others: Particles) -> Ints:
        """Run the model halfway from each of these hits to its other point, and return the rows that join."""
        if not len(rows):
            return rows
        space = self.space
        hits = self.hits[rows]
        halfway = space.runs.at(0.5 * (hits.states + others.states), space.goal)
        inside = space.margins(halfway) >= 0.0
        ends = np.array([space.residuals(hits), space.residuals(others)])
        middle = space.residuals(halfway)
        with np.errstate(invalid="ignore"):
            outside_ends = np.maximum(middle - ends.max(axis=0), ends.min(axis=0) - middle) > h.SIGNIFICANT
        valley = outside_ends.any(axis=1)
        # About a curved posterior, wide draws miss the data by far, and a valley then shows no other mode.
        astray = ~(squares(ends[0]) < h.ASTRAY_MISFIT * self.draws.scale**2 * (middle.shape[1] + 1))
        self.apart[rows[inside & (astray | ~valley)]] = False
        joined = rows[inside & ~valley]
        self.unexplained[joined] = False
        return joined

    def share_of(self, count: float) -> float:
        """Return the share of the draws that so many of the kept hits stand for."""
        return count * max(self.found / max(len(self.hits), 1), 1.0) / max(self.working, 1)

    def rules_out(self) -> float:
        """Return the probability above which a half-space would have left more hits, with 95 % confidence."""
        from scipy.special import gammaincinv

        share = self.share_of(float(gammaincinv(np.count_nonzero(self.unexplained) + 1, h.CONFIDENCE)))
        sample = self.draws.sample  # whose spread may be too small, by about its standard error
        return self.as_half_space(share, 1.0 if sample is None else 1.0 - 1.0 / math.sqrt(2.0 * len(sample)))

    def as_half_space(self, share: float, spread: float = 1.0) -> float:
        """Return the probability of a half-space that holds this share of the draws."""
        if share >= 0.5:
            return self.share
        return self.share * normal_tail(self.draws.scale * spread * deviations(share))

    def unsignalled(self, usual_score: float) -> int:
        """Return how many suspicious hits had no unusual score before they were widened."""
        slots = self.slots[self.suspicious][: self.space.runs.left]
        hazard = self.space.problem.hazard
        if not len(slots) or hazard is None:
            return 0
        states: Floats = replace(self.draws, scale=1.0).states(self.space.problem.prior, slots)
        scores = hazard.score(self.space.runs.at(states, usual_score).quantity)
        return int(np.count_nonzero(scores <= usual_score))
