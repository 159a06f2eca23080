"""Follow the unexplained hits to their regions, and measure those that change the estimate.

A pilot of a few hundred draws decides whether a region is taken up. Its mass then comes from fresh draws, so
that this decision does not bias it.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc import resampling
from postrisk_mpi.smc.particles import Particles, sample_size
from postrisk_mpi.smc.search import shaping
from postrisk_mpi.smc.search.descent import Descent, most_probable
from postrisk_mpi.smc.search.importance import Density, Draws, effective_count, efficiency, relative_variance
from postrisk_mpi.smc.search.runs import OutOfRuns
from postrisk_mpi.smc.search.space import Space, Values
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
    descent: Descent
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


def _beyond(regions: Sequence[Region], pilot: Draws) -> Floats:
    """The pilot's masses, but for the draws that lie in other regions."""
    masses = pilot.masses.copy()
    for region in regions:
        masses[region.pilot.covers(pilot.values.points, pilot.values.log_likelihood)] = 0.0
    return masses


class Regions:
    """`bridged`: a bridge will measure what the particles have found, so that needs only a rough check."""

    def __init__(self, space: Space, known: Known, least_share: float, bridged: bool) -> None:
        self.space, self.known, self._least_share, self._bridged = space, known, least_share, bridged
        self.examined: list[Region] = []
        self.taken: list[Region] = []
        self.minor: list[Region] = []  # of too little mass for the particles to stand for them
        self.confirmed: list[Region] = []  # of about the mass that the particles give them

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
            for region, survey in itertools.product(self.examined, surveys):
                survey.join_to_region(region.pilot, region.descent.point.particles)
            while (
                patience > 0 and self.affordable and (turns := [one for one in turns if one.unfollowed.any()])
            ):
                survey, before, useful = turns[0], runs.left, len(self.taken + self.confirmed)
                row, turns = survey.next_hit(), turns[1:] + turns[:1]
                region = self._examine(survey.hits.states[row])
                survey.followed(row, in_vain=region is None or not region.new)
                if region is not None:
                    for one in turns:
                        one.join_to_region(region.pilot, region.descent.point.particles)
                patience -= before - runs.left if len(self.taken + self.confirmed) == useful else 0

    def check(self, groups: Sequence[Ints]) -> None:
        """Examine the regions of these groups of particles, unless that has been done."""
        with contextlib.suppress(OutOfRuns):
            for rows in groups:
                missing = rows[~self._covered(self.examined)[rows]]
                if self.affordable and 2 * len(missing) > len(rows):
                    self._examine(self.known.particles.states[missing[len(missing) // 2]])

    def take_up_precise(self, to_beat: float) -> bool:
        """Take up the confirmed regions too, if draws can measure nearly all with less than this variance."""
        known, others, found = self.known, self.taken + self.confirmed, []
        if (known.unit_variance >= known.variance and not self.taken) or (
            self._bridged and self._missing(others) > h.WORTH_FITTING
        ):
            return False
        for region in self.confirmed:
            pilot, beyond = region.pilot, partial(_beyond, [one for one in others if one is not region])
            if self._bridged:  # so it has not been fitted yet
                pilot = shaping.fitted(self.space, pilot, region.descent.gradients, beyond)
            if max(efficiency(pilot.masses), efficiency(beyond(pilot))) >= h.PRECISE_PILOT:
                found.append(replace(region, pilot=pilot, covered=self._covers(pilot)))
        whole = self.taken + found
        spread = sum(region.mass / max(efficiency(region.pilot.masses), h.PRECISE_PILOT) for region in whole)
        variance = spread / max(self.space.runs.left * sum(region.mass for region in whole), 1e-300)
        if self._bridged and (self._missing(whole) > 1.0 - h.MOSTLY_DRAWN or variance > to_beat):
            return False
        self.taken = whole
        return True

    def _missing(self, regions: Sequence[Region]) -> float:
        """The share of the mass so far that lies outside these regions."""
        return self.known.mass * self._share(~self._covered(regions)) / max(self.mass, 1e-300)

    def _is_known(self, point: Values) -> bool:
        return any(region.pilot.reaches(point.points, point.residuals)[0] for region in self.examined)

    def _examine(self, start: Floats) -> Region | None:
        """Find the region of a state, unless it is known, and compare its mass with the particles'."""
        space, earlier = self.space, self.taken + self.confirmed
        if (found := most_probable(space, space.coordinates(start[None])[0], self._is_known)) is None:
            return None
        density = Density(found.point.points[0], found.frame)
        region = self._judged(found, Draws.make(space, [density], h.PILOT_DRAWS, self.known.log_unit))
        if (region.new or not self._bridged) and region.mass > h.HOPELESS * self._least_share * self.mass:
            pilot = shaping.fitted(space, region.pilot, found.gradients, partial(_beyond, earlier))
            region = self._judged(found, pilot)
        self.examined.append(region)
        if region.new and region.mass > self._least_share * self.mass:
            self.taken.append(region)
        elif not region.new and self._share(region.covered & ~self._covered(earlier)) > h.CONFIRMED_SHARE:
            self.confirmed.append(region)
        elif _beyond(self.examined[:-1], region.pilot).sum() > 0.5 * region.pilot.masses.sum():
            self.minor.append(region)
        return region

    def _judged(self, descent: Descent, pilot: Draws) -> Region:
        known, masses, covered = self.known, _beyond(self.taken, pilot), self._covers(pilot)
        mass, share = float(masses.sum()), self._share(covered & ~self._covered(self.taken))
        counting = 1.0 / max(share * known.chains, 1.0)
        error = math.sqrt(relative_variance(masses) + known.variance + known.unit_variance + counting)
        excess = math.exp(min(h.NEW_BEYOND * error, math.log(h.ALWAYS_NEW)))
        return Region(descent, pilot, covered, mass, mass > excess * share * known.mass)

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
        densities = [
            replace(region.pilot.densities[0], share=root / roots.sum())
            for region, root in zip(self.taken, roots, strict=True)
        ]
        count = min(count, space.runs.left, h.MOST_MEASURED_NUMBERS // space.problem.prior.size)
        draws = Draws.make(space, densities, max(count, 1), known.log_unit)
        # A confirmed region that was not taken up is left to the particles, though a draw may stray into it.
        left_alone = [
            one for one in self.confirmed if all(one.descent is not other.descent for other in self.taken)
        ]
        stray = (_beyond(left_alone, draws) == 0.0) & (_beyond(self.taken, draws) > 0.0)
        masses = np.where(stray, 0.0, draws.masses)
        if not (drawn := float(masses.sum())) > 0.0:
            return None
        covered = ~(self._covered(left_alone) & ~self._covered(self.taken))
        if len(covered):
            covered &= draws.weights(self._points, known.particles.log_likelihood) < masses.max() * len(
                masses
            )
        share = float(covered.mean()) if len(covered) else 1.0
        kept, effective = known.mass * (1.0 - share), effective_count(masses)
        mass = drawn + kept
        counting = (share * (1.0 - share) + 1.0 / known.chains) / known.chains  # the error of `share`
        terms = [
            ((drawn / mass) ** 2 * relative_variance(masses), max(effective / 2.0, 2.0)),
            ((drawn / mass) ** 2 * known.unit_variance, h.EVIDENCE_DOF),
            ((kept / mass) ** 2 * known.variance + (known.mass / mass) ** 2 * counting, known.dof),
        ]
        variance = sum(term for term, _ in terms)
        dof = variance**2 / max(sum(term**2 / dof for term, dof in terms), 1e-300)
        is_new = np.array([region.new for region in self.taken])
        new = is_new[draws.sources]
        near = new & (draws.all_weights < h.CURVE_REACH * masses.max() * len(new))
        # The posterior's particles cost many model runs to move again, so they stay if they are as good.
        replaced = is_new.any() or len(self.taken) > 1 or space.goal is not None
        return Measured(
            mass,
            variance,
            dof,
            float(masses[new].sum()),
            drawn / mass,
            effective,
            self._mixed(draws.values.particles, masses, ~covered) if replaced else None,
            draws.values.margins[near] + (space.goal or 0.0),
            draws.all_weights[near] / len(new),
        )

    def _mixed(self, draws: Particles, drawn: Floats, kept: Bools) -> Particles:
        """Particles and draws, resampled together. Each kind is spread over all folds of a learned kernel."""
        particles = self.known.particles[kept]
        masses = np.append(np.full(len(particles), self.known.mass / max(len(kept), 1)), drawn)
        places = np.append(np.linspace(0.0, 1.0, len(particles)), np.linspace(0.0, 1.0, len(drawn)))
        order, uniform = np.argsort(places, kind="stable"), float(self.space.runs.streams(1).uniform()[0, 0])
        count = sample_size(self.space.problem.prior.size)
        chosen = order[resampling.systematic(masses[order], count, uniform)]
        return Particles.joined([particles, draws])[chosen]
