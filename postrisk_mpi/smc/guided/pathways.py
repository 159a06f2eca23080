"""Pathways to the hazard as planes, for those that the twin's quantity does not lead to.

A plane touches its pathway at the likeliest point. A state's *place* z across a plane is linear in the state,
and about standard normal in the posterior. The levels then raise a *height*, which is a normal score too:

    where a new plane leads   gain * z
    elsewhere                 own_gain * the normal score of the twin's own progress

With equal gains, each pathway would keep an equal share of the chains at every level. A less likely one gets
a slightly lower gain, so that its share goes as the root of its probability.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.scales import NormalScores
from postrisk_mpi.smc.kernels.base import times


@dataclass(frozen=True)
class Plane:
    """z = functional @ state - origin."""

    # "followed": the twin's quantity leads there. "new": it does not. "hidden": only the model has it.
    kind: Literal["followed", "new", "hidden"]
    functional: Floats
    origin: float
    goal: float  # the model's score of the threshold that it leads to
    distance: float  # the normal score of the pathway's probability
    edge: float  # the place of the likeliest point; if hidden, that at which half of the states are hazardous
    width: float = 0.0  # of the fringe about the edge, as a standard deviation

    def places(self, states: Floats) -> Floats:
        return times(states, self.functional[:, None])[:, 0] - self.origin


class Heights(NamedTuple):
    values: Floats
    leading: Ints  # the plane that gives each value; -1 for the twin's own progress
    rates: Floats  # of the value by that plane's place, or by the own progress


@dataclass(frozen=True)
class Pathways:
    planes: tuple[Plane, ...]
    gains: Floats  # one for each plane
    top: float  # the height at which the rarest threshold lies
    own_scale: NormalScores | None  # of the twin's own progress; None if that leads to no pathway
    own_gain: float

    @cached_property
    def _functionals(self) -> tuple[PackedMatrix, PackedMatrix]:
        rows = np.array([plane.functional for plane in self.planes])
        return PackedMatrix(rows.T), PackedMatrix(rows)

    def places(self, states: Floats) -> Floats:
        """Return z as (states, planes)."""
        return self._functionals[0].times(states) - [plane.origin for plane in self.planes]

    def pull_back(self, by_places: Floats) -> Floats:
        """Return the gradient by the state of a weighted sum of the places."""
        return self._functionals[1].times(by_places)

    def heights(self, own_progress: Floats, places: Floats) -> Heights:
        """Return the value that the levels raise.

        The own progress does not count where a new plane leads. It can rise steeply at that pathway's
        threshold, and all chains would gather there.
        """
        by_planes = places * self.gains
        leading = by_planes.argmax(axis=1)
        values = by_planes[np.arange(len(places)), leading]
        rates = self.gains[leading]
        if self.own_scale is None:
            return Heights(values, leading, rates)
        scores, slopes = self.own_scale.with_slopes(own_progress)
        followed = np.array([plane.kind == "followed" for plane in self.planes])
        is_own = followed[leading] if followed.any() else self.own_gain * scores > values
        return Heights(
            np.where(is_own, self.own_gain * scores, values),
            np.where(is_own, -1, leading),
            np.where(is_own, self.own_gain * slopes, rates),
        )

    def hidden_chances(self, places: Floats, goals: Floats, least_width: float) -> Floats:
        """Return the chance that the model reaches each goal by a hidden pathway, as (states, goals)."""
        from scipy.special import ndtr

        chances = np.zeros((len(places), len(goals)))
        for plane, place in zip(self.planes, places.T, strict=True):
            if plane.kind == "hidden":
                chance = ndtr((place - plane.edge) / np.hypot(plane.width, least_width))
                chances = np.maximum(chances, chance[:, None] * (goals <= plane.goal))
        return chances

    def towards(self, kinds: tuple[str, ...], places: Floats) -> Bools:
        """Return which states lie in the tail across a plane of one of these kinds."""
        chosen = [plane.kind in kinds for plane in self.planes]
        return places[:, chosen].max(axis=1, initial=0.0) > h.TAIL_SCORE
