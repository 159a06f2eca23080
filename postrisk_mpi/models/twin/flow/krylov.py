"""Iterations for A x = b in each lane, given an approximate inverse B.

The Jacobians of flow are mostly near to symmetric. Flexible conjugate gradients then need the
fewest products. They can diverge where water falls into a dry cell, and there BiCGSTAB serves.

With r = b - A x, the correction B r is about the error of x, and r . B r about its energy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.twin.flow.matrix import Matrix
from postrisk_mpi.models.twin.lanes import NO_LANES, any_lane, vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, magnitude

_OF_PEAK = 0.05  # the least share of the peak's energy to which a tolerance refers
_DIVERGED = 100.0  # times the energy at the start
_CAUTION = 400.0  # the last correction is taken to shrink the energy this much less than the one before
_DESCENT = 0.05  # of its energy: with less, r . B r has cancelled, and conjugate steps would stall

Precondition = Callable[[Floats, Floats], None]  # sets the second to B times the first


class Goal(NamedTuple):
    """What is wanted of the lanes that are `going`. A lane has converged once it meets either tolerance.

    A series of systems whose solutions are summed has a `peak`: the highest energy so far, which each solve
    raises. A solution that is small beside it needs fewer digits. In the lanes that are `alike`, the solution
    is about a negative multiple of `last`.

    The errors do not see the nodes that are no heads. So lanes that are `driven` by those start with one
    whole correction, which passes that part of the right-hand side on to the heads.
    """

    going: Bools
    absolute: float  # of the largest correction
    relative: float  # of the root of its energy, as a share of that at the start
    peak: Floats | None = None
    alike: Bools = NO_LANES
    last: Floats | None = None
    driven: Bools = NO_LANES


class Krylov:
    """The work space. `heads` is 1 for each node that counts in sums and errors, and 0 for the others."""

    def __init__(self, heads: Floats) -> None:
        self._heads = heads
        self._arrays = tuple(zeros(6, len(heads)))
        self._scalars = zeros(5)  # see `_judge`; the last is the curvature

    def conjugate_gradients(
        self, matrix: Matrix, precondition: Precondition, rhs: Floats, goal: Goal, most: int
    ) -> tuple[Floats, Bools]:
        """Return x, which the next call overwrites, and the lanes that `most` iterations do not solve."""
        solution, residual, correction, product, _, _ = self._arrays
        solution.fill(0.0)
        residual[:] = rhs
        self._scalars.fill(0.0)
        largest, energy, _, scale, curvature = self._scalars
        if goal.last is not None and any_lane(goal.alike):
            np.negative(goal.last, out=correction)
            matrix.multiply(correction, product)
            _advance(self._heads, goal.alike.astype(float), curvature, *self._arrays)
            curvature[~goal.alike] = 0.0
        if any_lane(goal.driven):
            precondition(residual, correction)
            matrix.multiply(correction, product)
            np.add(solution, correction, out=solution, where=goal.driven)
            np.subtract(residual, product, out=residual, where=goal.driven)
            curvature[goal.driven] = 0.0
        going = goal.going
        for iteration in range(most + 1):
            precondition(residual, correction)
            _measure(self._heads, residual, correction, largest, energy)
            going = _judge(iteration, goal.absolute, goal.relative, going, goal.peak, self._scalars)
            if iteration == most or not any_lane(going):
                break
            matrix.multiply(correction, product)
            _advance(self._heads, going.astype(float), curvature, *self._arrays)
        solution += correction
        return solution, going | np.isnan(scale)

    def bicgstab(
        self, matrix: Matrix, precondition: Precondition, rhs: Floats, goal: Goal, most: int
    ) -> tuple[Floats, Bools]:
        """Like `conjugate_gradients`, on B A x = B b. The relative tolerance is a share of the largest x."""
        heads = self._heads[:, None]
        product, solution = zeros(2, len(rhs))

        def image(x: Floats) -> Floats:
            result = zeros(len(x))
            matrix.multiply(x, product)
            precondition(product, result)
            return result

        def dot(a: Floats, b: Floats) -> Floats:
            return (heads * a * b).sum(axis=0)

        precondition(rhs, solution)
        direction = solution - image(solution)
        error = direction.copy()
        shadow = direction.copy()
        going = goal.going
        for _ in range(most):
            enough = np.maximum(goal.absolute, goal.relative * np.abs(heads * solution).max(axis=0))
            going = going & ~(np.abs(heads * error).max(axis=0) <= enough)
            if not any_lane(going):
                break
            along = image(direction)
            length = dot(shadow, error) / dot(shadow, along)
            rest = error - length * along
            smoothed = image(rest)
            share = dot(smoothed, rest) / (dot(smoothed, smoothed) + 1e-300)
            np.add(solution, length * direction + share * rest, out=solution, where=going)
            np.subtract(rest, share * smoothed, out=error, where=going)
            overlap = dot(shadow, error) / (dot(shadow, along) * share)
            direction = error + overlap * (direction - share * along)
        return solution + error, going


@kernel()
def _judge(
    iteration: int, absolute: float, relative: float, going: Bools, peak: Floats | None, scalars: Floats
) -> Bools:
    """Return the lanes that go on. One that has diverged stops, and its scale becomes NaN."""
    largest, energy, previous, scale = scalars[0], scalars[1], scalars[2], scalars[3]
    result = going.copy()
    for lane in np.flatnonzero(going):
        if iteration == 0:
            previous[lane] = scale[lane] = energy[lane]
            if peak is not None and np.isfinite(energy[lane]):
                peak[lane] = max(peak[lane], energy[lane])
                scale[lane] = max(energy[lane], _OF_PEAK * peak[lane])
        if not energy[lane] < _DIVERGED * scale[lane] + 1e-300:
            scale[lane] = np.nan
        left = energy[lane] * min(_CAUTION * energy[lane] / (previous[lane] + 1e-300), 1.0)
        result[lane] = largest[lane] > absolute and left > relative**2 * scale[lane]
        previous[lane] = energy[lane]
    return result


@kernel()
def _measure(heads: Floats, *arrays: Floats) -> None:
    residual, correction, result_largest, result_energy = vectors(arrays)
    largest = energy = filled(residual, 0.0)
    for node in range(len(heads)):
        size = magnitude(heads[node] * correction[node])
        largest = larger(largest, size)
        energy += size * magnitude(residual[node])
    result_largest[0] = largest
    result_energy[0] = energy


@kernel()
def _advance(heads: Floats, *arrays: Floats) -> None:
    """Make the correction conjugate to the last direction, and go along it in the lanes that are going.

    `product` is A times the correction, and `image` A times the direction. `curvature` is direction . image,
    or 0 if the next step starts afresh. Where there is no descent, half the correction is taken.
    """
    going, curvature, solution, residual, correction, product, direction, image = vectors(arrays)
    slope = energy = own = forth = back = filled(solution, 0.0)
    for node in range(len(heads)):
        counted = heads[node] * correction[node]
        slope += counted * residual[node]
        energy += magnitude(counted * residual[node])
        own += counted * product[node]
        back += counted * image[node]
        forth += heads[node] * direction[node] * product[node]
    known = if_above(slope, _DESCENT * energy, curvature[0], 0.0)
    overlap = forth / known
    curvature[0] = own - if_above(known, 0.0, overlap * back, 0.0)
    curvature[0] = if_above(slope, _DESCENT * energy, curvature[0], 0.0)
    length = if_above(curvature[0], 0.0, slope / curvature[0], 0.5)
    for node in range(len(heads)):
        direction[node] = correction[node] - if_above(known, 0.0, overlap * direction[node], 0.0)
        image[node] = product[node] - if_above(known, 0.0, overlap * image[node], 0.0)
        solution[node] += if_above(going[0], 0.0, length * direction[node], 0.0)
        residual[node] -= if_above(going[0], 0.0, length * image[node], 0.0)
