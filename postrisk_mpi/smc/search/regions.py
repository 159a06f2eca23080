"""Follow the unexplained hits to their regions, and measure those that change the estimate.

A pilot of a few hundred draws decides whether a region is taken up. Its mass then comes from fresh draws, so
that this decision does not bias it.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc import resampling
from postrisk_mpi.smc.particles import Particles, sample_size
from postrisk_mpi.smc.search.descent import most_probable
from postrisk_mpi.smc.search.importance import Draws, density_about, effective_count, relative_variance
from postrisk_mpi.smc.search.runs import OutOfRuns
from postrisk_mpi.smc.search.space import Frame, Space, Values
from postrisk_mpi.smc.search.survey import Survey


@dataclass(frozen=True)
class Known:
    """What the sampler has found. Masses are in units of exp(`log_unit`); variances are relative."""

    particles: Particles  # a sample, equally weighted; none if the region was not reached
    chains: int  # that the particles are worth
    mass: float
    variance: float
    dof: float
    log_unit: float
    unit_variance: float  # adds to that of a mass from draws, but not to that of `mass`


@dataclass(frozen=True)
class Region:
    centre: Values
    frame: Frame
    pilot: Draws
    covered: Bools  # which of the known particles the pilot's density covers
    mass: float = 0.0  # without the parts of the regions that were taken up before it
    new: bool = False  # the particles had missed it, or had far too little of it


@dataclass(frozen=True)
class Measured:
    """The estimate with the regions that were taken up."""

    mass: float
    variance: float
    dof: float
    new_mass: float  # the part that the particles had missed
    drawn_share: float  # the part that the draws have measured
    effective_draws: float
    particles: Particles | None  # equally weighted; None if the sampler's own will do
    new_scores: Floats  # of the draws about the new regions, inside them or not
    new_masses: Floats


class Regions:
    def __init__(self, space: Space, known: Known, least_share: float) -> None:
        self.space, self.known, self._least_share = space, known, least_share
        self.taken: list[Region] = []
        self.minor: list[Region] = []  # new, but of too little mass to take up
        self._confirmed: list[Region] = []  # of about the mass that the particles give them

    def _covered(self, regions: Sequence[Region]) -> Bools:
        return np.any([np.zeros(len(self.known.particles), bool), *(one.covered for one in regions)], axis=0)

    def _share(self, rows: Bools) -> float:
        return float(rows.mean()) if len(rows) else 0.0

    @property
    def mass(self) -> float:
        """So far, from the pilots."""
        kept = self.known.mass * self._share(~self._covered(self.taken))
        return kept + sum(region.mass for region in self.taken)

    @property
    def affordable(self) -> bool:
        size = self.space.problem.prior.size
        return size <= h.LARGEST_FOLLOWED and self.space.runs.left >= 2 * (size + h.PILOT_DRAWS)

    @cached_property
    def _points(self) -> Floats:
        return self.space.coordinates(self.known.particles.states)

    def follow(self, surveys: Sequence[Survey], patience: float) -> None:
        """Follow the hits of the surveys in turn, until `patience` model runs have shown nothing more.

        A hit that is joined to a particle is followed too: the particles may have too little of its region.
        """
        runs, turns = self.space.runs, list(surveys)
        with contextlib.suppress(OutOfRuns):
            while (
                patience > 0 and self.affordable and (turns := [one for one in turns if one.unfollowed.any()])
            ):
                survey, before, known = turns[0], runs.left, len(self.taken + self._confirmed)
                row, turns = survey.next_hit(), turns[1:] + turns[:1]
                region = self._examine(survey.hits.states[row])
                survey.unfollowed[row] = survey.unexplained[row] = False
                if region is not None:
                    for one in turns:
                        one.join_to_centre(region.centre.particles)
                patience -= before - runs.left if len(self.taken + self._confirmed) == known else 0

    def take_up_precise(self, groups: Sequence[Ints]) -> None:
        """Take up the regions of these groups of particles too, where draws can measure them better."""
        if self.known.unit_variance >= self.known.variance:
            return
        with contextlib.suppress(OutOfRuns):
            for rows in groups:
                if self.affordable and self._share(self._covered(self.taken + self._confirmed)[rows]) < 0.5:
                    self._examine(self.known.particles.states[rows[len(rows) // 2]])
        for region in self._confirmed:
            if effective_count(masses := self._beyond_taken(region.pilot)) >= h.PRECISE_PILOT:
                self.taken.append(replace(region, mass=float(masses.sum())))

    def _beyond_taken(self, pilot: Draws) -> Floats:
        """The pilot's masses, but for the draws in regions that were taken up."""
        masses = pilot.masses.copy()
        for region in self.taken:
            masses[region.pilot.covers(pilot.values.points, pilot.values.log_likelihood)] = 0.0
        return masses

    def _examine(self, start: Floats) -> Region | None:
        """Find the region of a state, and compare its mass with what the particles have of it."""
        space, known = self.space, self.known
        if (found := most_probable(space, space.coordinates(start[None])[0])) is None:
            return None
        centre, frame = found
        pilot = Draws.make(space, density_about(centre.points[0], frame), h.PILOT_DRAWS, known.log_unit)
        masses, covered = self._beyond_taken(pilot), self._covers(pilot)
        mass, share = float(masses.sum()), self._share(covered & ~self._covered(self.taken))
        counting = 1.0 / max(share * known.chains, 1.0)
        error = math.sqrt(relative_variance(masses) + known.variance + known.unit_variance + counting)
        excess = math.exp(min(h.NEW_BEYOND * error, math.log(h.ALWAYS_NEW)))
        region = Region(centre, frame, pilot, covered, mass, mass > excess * share * known.mass)
        if not region.new:
            if self._share(covered & ~self._covered(self.taken + self._confirmed)) > h.CONFIRMED_SHARE:
                self._confirmed.append(region)
        elif mass > self._least_share * self.mass:
            self.taken.append(region)
        elif mass > 0.5 * pilot.masses.sum():
            self.minor.append(region)
        return region

    def _covers(self, draws: Draws) -> Bools:
        if not len(self.known.particles):
            return np.zeros(0, bool)
        return draws.covers(self._points, self.known.particles.log_likelihood)

    def measure(self, count: int) -> Measured | None:
        """Spend up to `count` model runs on the regions that were taken up."""
        if not self.taken:
            return None
        known, space = self.known, self.space
        roots = np.sqrt([region.mass for region in self.taken])  # so that the small ones get enough draws
        parts = [
            density_about(region.centre.points[0], region.frame, root / roots.sum())
            for region, root in zip(self.taken, roots, strict=True)
        ]
        count = min(count, space.runs.left, h.MOST_MEASURED_NUMBERS // space.problem.prior.size)
        draws = Draws.make(space, [one for part in parts for one in part], max(count, 1), known.log_unit)
        if not (drawn := float(draws.masses.sum())) > 0.0:
            return None
        covered = self._covers(draws)
        share = float(covered.mean()) if len(covered) else 1.0
        kept, effective = known.mass * (1.0 - share), effective_count(draws.masses)
        mass = drawn + kept
        counting = (share * (1.0 - share) + 1.0 / known.chains) / known.chains  # the error of `share`
        terms = [
            ((drawn / mass) ** 2 * relative_variance(draws.masses), max(effective / 2.0, 2.0)),
            ((drawn / mass) ** 2 * known.unit_variance, h.EVIDENCE_DOF),
            ((kept / mass) ** 2 * known.variance + (known.mass / mass) ** 2 * counting, known.dof),
        ]
        variance = sum(term for term, _ in terms)
        dof = variance**2 / max(sum(term**2 / dof for term, dof in terms), 1e-300)
        is_new = np.array([region.new for region, part in zip(self.taken, parts, strict=True) for _ in part])
        new = is_new[draws.sources]
        near = new & (draws.all_weights < h.CURVE_REACH * draws.masses.max() * len(new))
        # The posterior's particles cost many model runs to move again, so they stay if they are as good.
        replaced = is_new.any() or len(self.taken) > 1 or space.goal is not None
        return Measured(
            mass,
            variance,
            dof,
            float(draws.masses[new].sum()),
            drawn / mass,
            effective,
            self._mixed(draws, ~covered) if replaced else None,
            draws.values.margins[near] + (space.goal or 0.0),
            draws.all_weights[near] / len(new),
        )

    def _mixed(self, draws: Draws, kept: Bools) -> Particles:
        """Particles and draws, resampled together. Each kind is spread over all folds of a learned kernel."""
        particles = self.known.particles[kept]
        masses = np.append(np.full(len(particles), self.known.mass / max(len(kept), 1)), draws.masses)
        places = np.append(np.linspace(0.0, 1.0, len(particles)), np.linspace(0.0, 1.0, len(draws.masses)))
        order, uniform = np.argsort(places, kind="stable"), float(self.space.runs.streams(1).uniform()[0, 0])
        count = sample_size(self.space.problem.prior.size)
        chosen = order[resampling.systematic(masses[order], count, uniform)]
        return Particles.joined([particles, draws.values.particles])[chosen]
