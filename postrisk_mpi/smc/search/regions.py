"""Follow hits to their regions, and decide which regions the estimate must take up.

A pilot of a few hundred draws measures each region roughly. A region is *new* if the particles have none of
it, or far too little, and *confirmed* if they give it about that mass. All regions are first found with a
plain density, which is cheap. Only then are densities fitted, for the regions of most mass first.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.search import shaping
from postrisk_mpi.smc.search.descent import Descent, most_probable
from postrisk_mpi.smc.search.importance import Density, Draws, efficiency, relative_variance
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


@dataclass(eq=False)
class Region:
    descent: Descent
    pilot: Draws
    covered: Bools  # which of the known particles are in it
    fitted: bool = False
    mass: float = 0.0  # without the parts that lie in better measured regions
    new: bool = False

    @property
    def is_good(self) -> bool:
        """Whether its pilot is precise enough to replace the particles."""
        return efficiency(self.pilot.masses) >= h.PRECISE_PILOT


def beyond(regions: Sequence[Region], draws: Draws) -> Floats:
    """Return the draws' masses, but for those that lie in these regions."""
    masses = draws.masses.copy()
    for region in regions:
        masses[region.pilot.covers(draws.values.points, draws.values.log_likelihood)] = 0.0
    return masses


class Regions:
    """The regions that have been examined, sorted into taken, confirmed and minor ones.

    `bridged`: a bridge will measure what the particles have found, so that needs only a rough check.
    """

    def __init__(self, space: Space, known: Known, least_share: float, bridged: bool) -> None:
        self.space = space
        self.known = known
        self._least_share = least_share
        self._bridged = bridged
        self.examined: list[Region] = []
        self.curved = False  # a plain density has failed to describe a part of the posterior's particles
        self.taken: list[Region] = []
        self.confirmed: list[Region] = []
        self.minor: list[Region] = []  # of too little mass to be taken up, or for particles to stand for them

    @cached_property
    def points(self) -> Floats:
        """Of the known particles."""
        return self.space.coordinates(self.known.particles.states)

    def covered(self, regions: Sequence[Region]) -> Bools:
        """Return which of the known particles lie in any of these regions."""
        none = np.zeros(len(self.known.particles), bool)
        return np.any([none, *(region.covered for region in regions)], axis=0)

    def share(self, rows: Bools) -> float:
        return float(rows.mean()) if len(rows) else 0.0

    @property
    def mass(self) -> float:
        """The mass so far, from the pilots and from the particles outside their regions."""
        measured = self.taken + self.confirmed
        return self.known.mass * self.share(~self.covered(measured)) + sum(region.mass for region in measured)

    @property
    def passed_over(self) -> float:
        """The most mass that the new regions can have which were too small to take up."""
        small = (region for region in self.examined if region.new and region not in self.taken)
        return sum(region.mass / (1.0 if region.is_good else 1.0 / h.PILOT_ERROR) for region in small)

    @property
    def affordable(self) -> bool:
        size = self.space.problem.prior.size
        return size <= h.LARGEST_FOLLOWED and self.space.runs.left >= 2 * (size + self.space.runs.pilot)

    def explore(self, surveys: Sequence[Survey], groups: Sequence[Ints], patience: float) -> None:
        """Examine the regions of the hits, and those of these groups of particles.

        Hits that are joined to particles are followed too, since the particles may have too little of their
        region. But they are left once `patience` model runs have shown nothing more.
        """
        runs = self.space.runs
        with contextlib.suppress(OutOfRuns):
            self._check(groups[:1], surveys)
            patience = self._follow(surveys, patience, leave=(1.0 - h.FINDING_SHARE) * runs.left, fit=False)
            self._check(groups[1:], surveys)
            while region := self._next_to_fit():
                self._fit(region, surveys)
            self._follow(surveys, patience, leave=0.0, fit=True)

    def _check(self, groups: Sequence[Ints], surveys: Sequence[Survey]) -> None:
        """Examine the region of each group of particles that is mostly not covered yet."""
        for rows in groups:
            missing = rows[~self.covered(self.examined)[rows]]
            if self.affordable and 2 * len(missing) > len(rows):
                self._examine(self.known.particles.states[missing[len(missing) // 2]], surveys)

    def _follow(self, surveys: Sequence[Survey], patience: float, leave: float, fit: bool) -> float:
        """Follow hits until only `leave` runs are left, and return the patience that remains."""
        runs = self.space.runs
        while self.affordable and runs.left > leave:
            patience = 0.0 if self.curved else patience
            waiting = [survey for survey in surveys if survey.unfollowed.any()]
            if patience <= 0:
                waiting = [survey for survey in waiting if survey.is_telling(self.mass)]
            if not waiting:
                break
            survey = max(waiting, key=Survey.promise)
            before = runs.left
            useful = len(self.taken + self.confirmed)
            row = survey.next_hit()
            suspicious = bool(survey.suspicious[row])
            region = self._examine(survey.hits.states[row], surveys)
            if fit and region and region is self._next_to_fit():
                self._fit(region, surveys)
            survey.followed(row, suspicious, in_vain=region is None or not region.new)
            if len(self.taken + self.confirmed) <= useful:
                # Importance sampling loses less by these runs than a bridge, which is more precise.
                discount = 1.0 if self._bridged and not self.taken else h.MORE_PATIENCE
                patience -= (before - runs.left) / discount
        return patience

    def _is_known(self, point: Values) -> bool:
        return any(region.pilot.reaches(point.points, point.residuals)[0] for region in self.examined)

    def _examine(self, start: Floats, surveys: Sequence[Survey]) -> Region | None:
        """Find the region of a state, unless it is known."""
        space = self.space
        if (descent := most_probable(space, space.coordinates(start[None])[0], self._is_known)) is None:
            return None
        density = Density(descent.point.points[0], descent.frame)
        pilot = Draws.make(space, [density], space.runs.pilot, self.known.log_unit)
        self.examined.append(region := Region(descent, pilot, self._covers(pilot)))
        self.curved |= space.goal is None and bool(region.covered.any()) and not region.is_good
        self._sort_out()
        for survey in surveys:
            survey.join_to_region(pilot)
            survey.join_to_centre(descent.point.particles)
        return region

    def _covers(self, pilot: Draws) -> Bools:
        if not len(self.known.particles):
            return np.zeros(0, bool)
        return pilot.covers(self.points, self.known.particles.log_likelihood)

    def _next_to_fit(self, all_wanted: bool = False) -> Region | None:
        """Return the largest region whose pilot is poor and worth fitting, if there is one."""
        least = 1.0 / h.PILOT_ERROR * self._least_share * self.mass

        def is_wanted(region: Region) -> bool:
            if self.curved and region.covered.any():  # it would cost many runs, and still be measured badly
                return False
            rough = not region.fitted and efficiency(region.pilot.masses) < h.GOOD_PILOT
            return rough and region.mass > least and (region.new or all_wanted or not self._bridged)

        return max(filter(is_wanted, self.examined), key=lambda region: region.mass, default=None)

    def _fit(self, region: Region, surveys: Sequence[Survey] = ()) -> None:
        others = [other for other in self.examined if other is not region and (other.fitted or other.is_good)]
        region.fitted = True
        region.pilot = shaping.fitted(
            self.space, region.pilot, region.descent.gradients, partial(beyond, others)
        )
        region.covered = self._covers(region.pilot)
        self._sort_out()
        for survey in surveys:
            survey.join_to_region(region.pilot)
            survey.false_alarms = 0  # the hits that are left now lie outside the region's fitted shape

    def _sort_out(self) -> None:
        """Compare each region's mass with what the particles have of it. Overlaps go to the better pilot."""
        known = self.known
        earlier = list[Region]()
        self.taken = []
        self.confirmed = []
        self.minor = []
        for region in sorted(
            self.examined,
            key=lambda other: (not other.fitted, not other.is_good, -other.pilot.masses.sum()),
        ):
            masses = beyond(earlier, region.pilot)
            share = self.share(region.covered & ~self.covered(earlier))
            region.mass = float(masses.sum() - masses.max())  # one draw of great weight proves nothing
            counting = 1.0 / max(share * known.chains, 1.0)
            error = math.sqrt(relative_variance(masses) + known.variance + known.unit_variance + counting)
            excess = math.exp(min(h.SIGNIFICANT * error, math.log(h.PILOT_ERROR)))
            region.new = region.mass > excess * share * known.mass and not (self.curved and share)
            if not region.new and share > h.CONFIRMED_SHARE:
                self.confirmed.append(region)
            elif region.new:
                self.taken.append(region)
            distinct = masses.sum() > 0.5 * region.pilot.masses.sum() and share <= h.CONFIRMED_SHARE
            if distinct and (region.new or region.is_good):
                self.minor.append(region)
            earlier.append(region)
        least = self._least_share * self.mass
        self.taken = [region for region in self.taken if region.mass > least]
        self.minor = [region for region in self.minor if region not in self.taken]

    def take_up_confirmed(self, to_beat: float) -> bool:
        """Take up the confirmed regions too, if that lowers the variance, and return whether it did.

        Before a bridge, the variance must fall below `to_beat`.
        """
        if self.known.unit_variance >= self.known.variance and not self.taken:
            return False
        if self._bridged and self._missing(self.taken + self.confirmed) > h.WORTH_FITTING:
            return False
        with contextlib.suppress(OutOfRuns), self.space.runs.holding_back(h.HELD_FOR_DRAWS):
            self._complete(to_beat)
        whole = self.taken + [region for region in self.confirmed if self._is_precise(region)]
        spread = sum(region.mass / max(efficiency(region.pilot.masses), h.PRECISE_PILOT) for region in whole)
        variance = spread / max(self.space.runs.left * sum(region.mass for region in whole), 1e-300)
        if not self.taken and variance + self.known.unit_variance > self.known.variance:
            return False
        if self._bridged and (self._missing(whole) > h.LEFT_TO_PARTICLES or variance > to_beat):
            return False
        self.taken = whole
        self.confirmed = [region for region in self.confirmed if region not in whole]
        return True

    def _complete(self, to_beat: float) -> None:
        """Fit what a bridge would not have needed, and examine particles that are in no region yet."""
        if to_beat < 1.0 / (h.GOOD_PILOT * max(self.space.runs.left, 1)):  # which draws seldom do
            return
        for _ in range(h.JOIN_TRIES + 1):
            while region := self._next_to_fit(all_wanted=True):
                self._fit(region)
            missing = np.flatnonzero(~self.covered(self.examined))
            if len(missing) <= h.CONFIRMED_SHARE * len(self.known.particles):
                break
            self._check([missing], ())

    def _is_precise(self, region: Region) -> bool:
        others = [other for other in self.taken + self.confirmed if other is not region]
        return region.mass > 0.0 and (
            region.is_good or efficiency(beyond(others, region.pilot)) >= h.PRECISE_PILOT
        )

    def _missing(self, regions: Sequence[Region]) -> float:
        """Return the share of the mass that lies outside these regions, taking the particles' word for it."""
        outside = self.known.mass * self.share(~self.covered(regions))
        return outside / max(self.known.mass + sum(region.mass for region in self.taken), 1e-300)
