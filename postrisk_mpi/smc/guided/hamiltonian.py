"""Split Hamiltonian moves in a Gaussian frame (Beskos et al. 2011; Shahbaba et al. 2014).

A `Frame` is a normal approximation of the target, and motion in it is an exact rotation. Between short
rotations, the velocity gets a kick from the gradient of what the frame leaves out. So a trajectory crosses
the whole target in a few steps while it keeps the fit to precise data, and a finer grid adds no steps.

With its coordinates a ~ N(mean, variances), the frame leaves out the potential

    psi = potential + |a|^2 / 2 - |a - mean|^2 / (2 variances).

Only kicks and psi change the energy, so the Metropolis test needs no inverse of the prior's covariance.

Where the data need very short steps, the level does not. Its kicks then come only every few steps, and are so
many times as strong (Sexton and Weingarten 1992). The steps between them spare the twin its quantity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame, dots
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.problem import Prior

Evaluate = Callable[[Floats, int], tuple[Floats, Floats, Floats]]  # see `TwinTarget.evaluate`


class Trajectory(NamedTuple):
    step: float  # an angle of rotation
    leaps: int  # steps, each of which costs a gradient
    level_every: int = 1  # steps from one kick of the level to the next; it divides `leaps`

    @staticmethod
    def of(step: float) -> "Trajectory":
        leaps = min(math.ceil(float(np.interp(step, *h.TRAJECTORIES)) / step), h.MOST_LEAPS)
        every = max(min(int(h.LEVEL_ANGLE / step), leaps // h.USUAL_LEAPS), 1)
        return Trajectory(step, leaps // every * every, every)


class Position(NamedTuple):
    """Some states, with all that a trajectory needs to know there."""

    states: Floats
    outputs: Floats
    psi: Floats
    gradient: Floats  # of the potential
    rest: Floats  # the gradient of the rest of psi, by the coordinates
    push: Floats  # the frame's covariance times the whole gradient
    coordinate_push: Floats
    offsets: Floats  # coordinates less the frame's mean


@dataclass(frozen=True)
class Hamiltonian:
    prior: Prior
    evaluate: Evaluate
    frame: Frame
    trajectory: Trajectory

    def at(self, states: Floats, offsets: Floats | None = None, with_level: bool = True) -> Position:
        frame = self.frame
        offsets = frame.coordinates(states) - frame.mean if offsets is None else offsets
        outputs, potential, gradient = self.evaluate(states, self.trajectory.level_every * with_level)
        gradient = np.ascontiguousarray(gradient)
        coordinates = offsets + frame.mean
        along = frame.slopes(gradient)
        rest = coordinates - offsets / frame.variances
        coordinate_push = frame.variances * (along + rest)
        push = self.prior.covariance_times(gradient) + frame.displacements(coordinate_push - along)
        psi = potential + 0.5 * (squares(coordinates) - dots(offsets, offsets / frame.variances))
        return Position(states, outputs, psi, gradient, rest, push, coordinate_push, offsets)

    def move(self, start: Position, streams: Streams) -> tuple[Position, Floats, Floats]:
        """One trajectory and its Metropolis test. Also: which were accepted, and where the twin failed."""
        frame = self.frame
        jitter, test = streams.child("test").uniform(2).T
        step, leaps, level_every = self.trajectory
        steps = (step * np.interp(jitter, *h.STEP_JITTER))[:, None]
        cosine = np.cos(steps)
        sine = np.sin(steps)
        centre = frame.displacements(frame.mean[None])
        velocity = self.prior.draw(streams)
        drawn = frame.coordinates(velocity)
        speeds = np.sqrt(frame.variances) * drawn  # of the coordinates
        velocity += frame.displacements(speeds - drawn)
        here = start
        kinetic = np.zeros(len(steps))
        lost = np.zeros(len(steps), bool)
        failed = np.zeros(len(steps), bool)
        for leap in range(leaps + 1):
            kick = steps if 0 < leap < leaps else 0.5 * steps
            velocity_change = kick * here.push
            speed_change = kick * here.coordinate_push
            kinetic -= kick[:, 0] * (
                dots(velocity - 0.5 * velocity_change, here.gradient)
                + dots(speeds - 0.5 * speed_change, here.rest)
            )
            velocity -= velocity_change
            speeds -= speed_change
            failed |= ~lost & np.isnan(here.psi)
            lost |= ~(np.abs(kinetic + here.psi - start.psi) < h.DIVERGED)
            if leap == leaps:
                break
            apart = here.states - centre
            states = centre + cosine * apart + sine * velocity
            velocity = cosine * velocity - sine * apart
            offsets = cosine * here.offsets + sine * speeds
            speeds = cosine * speeds - sine * here.offsets
            states[lost] = start.states[lost]  # the twin is spared absurd parameters
            # The end must depend on its states alone, down to rounding, for only those are in a checkpoint.
            here = self.at(states, offsets if leap + 1 < leaps else None, (leap + 1) % level_every == 0)
        accepted = ~lost & (np.log(test) < start.psi - here.psi - kinetic)
        for new, old in zip(here, start, strict=True):
            new[~accepted] = old[~accepted]
        return here, accepted, failed
