"""Split Hamiltonian moves in a Gaussian frame (Beskos et al. 2011; Shahbaba et al. 2014).

The *frame* is a normal approximation of the target: the prior, narrowed and shifted along the few directions
in which the data and the level act. Motion in that normal distribution is an exact rotation. Between short
rotations, the velocity gets a kick from the gradient of what the frame leaves out. So a trajectory crosses
the whole target in a few steps while it keeps the fit to precise data, and a finer grid adds no steps.

With the coordinates a of `Subspace`, the frame has a ~ N(mean, variances), and leaves out the potential

    psi = potential + |a|^2 / 2 - |a - mean|^2 / (2 variances).

Only kicks and psi change the energy, so the Metropolis test needs no inverse of the prior's covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.products import PackedMatrix
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.problem import Prior

Evaluate = Callable[[Floats], tuple[Floats, Floats, Floats]]  # the outputs, the potential and its gradient


@dataclass(frozen=True)
class Frame:
    functionals: Floats  # (rank, state size), as in `Subspace`
    directions: Floats
    variances: Floats
    mean: Floats

    @staticmethod
    def spanning(prior: Prior, curvature_draws: Floats) -> "Frame":
        """The leading directions of the draws' covariance relative to the prior, with a mean of zero."""
        draws = np.ascontiguousarray(curvature_draws[np.isfinite(curvature_draws).all(axis=1)])
        images, count = prior.covariance_times(draws), max(len(draws), 1)
        values, vectors = np.linalg.eigh(draws @ images.T / count)
        least = max(h.LEAST_CURVATURE, h.CURVATURE_RANGE * values.max(initial=0.0))
        leading = np.flatnonzero(values > least)[::-1][: count // h.DRAWS_PER_FRAME_DIRECTION]
        mix = (vectors[:, leading] / np.sqrt(count * values[leading])).T
        return Frame(mix @ draws, mix @ images, 1.0 / (1.0 + values[leading]), np.zeros(len(leading)))

    @cached_property
    def _packed(self) -> tuple[PackedMatrix, ...]:
        return tuple(map(PackedMatrix, (self.functionals.T, self.directions.T, self.directions)))

    def coordinates(self, states: Floats) -> Floats:
        return self._packed[0].times(states)

    def slopes(self, gradients: Floats) -> Floats:
        """From gradients by the state to those by the coordinates."""
        return self._packed[1].times(gradients)

    def displacements(self, coordinates: Floats) -> Floats:
        """The changes of the state that change its coordinates by so much."""
        return self._packed[2].times(coordinates)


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


def _dot(first: Floats, second: Floats) -> Floats:
    return np.matmul(first[:, None, :], second[:, :, None])[:, 0, 0]


@dataclass(frozen=True)
class Hamiltonian:
    prior: Prior
    evaluate: Evaluate
    frame: Frame
    step: float  # an angle of rotation
    leaps: int  # steps of a trajectory, each of which costs a gradient

    def at(self, states: Floats, offsets: Floats | None = None) -> Position:
        frame = self.frame
        offsets = frame.coordinates(states) - frame.mean if offsets is None else offsets
        outputs, potential, gradient = self.evaluate(states)
        gradient = np.ascontiguousarray(gradient)
        coordinates, along = offsets + frame.mean, frame.slopes(gradient)
        rest = coordinates - offsets / frame.variances
        coordinate_push = frame.variances * (along + rest)
        push = self.prior.covariance_times(gradient) + frame.displacements(coordinate_push - along)
        psi = potential + 0.5 * (squares(coordinates) - _dot(offsets, offsets / frame.variances))
        return Position(states, outputs, psi, gradient, rest, push, coordinate_push, offsets)

    def move(self, start: Position, streams: Streams) -> tuple[Position, Floats, Floats]:
        """One trajectory and its Metropolis test. Also: which were accepted, and where the twin failed."""
        frame, (jitter, test) = self.frame, streams.child("test").uniform(2).T
        steps = (self.step * np.interp(jitter, *h.STEP_JITTER))[:, None]
        cosine, sine, centre = np.cos(steps), np.sin(steps), frame.displacements(frame.mean[None])
        velocity = self.prior.draw(streams)
        drawn = frame.coordinates(velocity)
        speeds = np.sqrt(frame.variances) * drawn  # of the coordinates
        velocity += frame.displacements(speeds - drawn)
        here, kinetic = start, np.zeros(len(steps))
        lost, failed = np.zeros(len(steps), bool), np.zeros(len(steps), bool)
        for leap in range(self.leaps + 1):
            kick = steps if 0 < leap < self.leaps else 0.5 * steps
            velocity_change, speed_change = kick * here.push, kick * here.coordinate_push
            kinetic -= kick[:, 0] * (
                _dot(velocity - 0.5 * velocity_change, here.gradient)
                + _dot(speeds - 0.5 * speed_change, here.rest)
            )
            velocity -= velocity_change
            speeds -= speed_change
            failed |= ~lost & np.isnan(here.psi)
            lost |= ~(np.abs(kinetic + here.psi - start.psi) < h.DIVERGED)
            if leap == self.leaps:
                break
            apart = here.states - centre
            states, velocity = centre + cosine * apart + sine * velocity, cosine * velocity - sine * apart
            offsets, speeds = cosine * here.offsets + sine * speeds, cosine * speeds - sine * here.offsets
            states[lost] = start.states[lost]  # the twin is spared absurd parameters
            # The end must depend on its states alone, down to rounding, for only those are in a checkpoint.
            here = self.at(states, offsets if leap + 1 < self.leaps else None)
        accepted = ~lost & (np.log(test) < start.psi - here.psi - kinetic)
        for new, old in zip(here, start, strict=True):
            new[~accepted] = old[~accepted]
        return here, accepted, failed
