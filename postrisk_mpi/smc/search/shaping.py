"""Fit the density about a region's most probable point to the region's shape (the cross-entropy method).

The first density suits a flat face. At a corner, or where the face is curved, a few draws carry all the
weight. Their mean and covariance are then fitted in rounds, but only in the few directions that the model's
gradients span: a fit in all directions would add more noise than it removes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.search.importance import Density, Draws, effective_count, efficiency
from postrisk_mpi.smc.search.space import Space, Stretch, linearise


def fitted(space: Space, pilot: Draws, gradients: Floats, masses_of: Callable[[Draws], Floats]) -> Draws:
    """Return a pilot from a better density. `masses_of` leaves out the draws that belong to other regions."""
    masses = masses_of(pilot)
    if efficiency(masses) >= h.GOOD_PILOT or not masses.any():
        return pilot
    density = pilot.densities[0]
    best = pilot
    basis, concave = _directions(space, pilot, masses, gradients)
    count = space.runs.pilot + h.DRAWS_PER_DIRECTION * len(basis)
    points = pilot.values.points
    if concave:  # the region may go right round the origin, and a fit from one side would stay there
        density = Density(
            density.frame.origin + h.ROUND_START * (density.centre - density.frame.origin),
            density.frame,
            Stretch(basis, np.full(len(basis), h.ROUND_WIDTH)),
        )
        points = points[:0]
        masses = masses[:0]
    elif basis.shape[1] <= h.WHOLE_FIT:
        basis = np.eye(basis.shape[1])
    for _ in range(h.FITTING_ROUNDS):
        if space.runs.left < count:
            break
        if masses.any():
            density = _refitted(density, basis, points, masses)
        pilot = Draws.make(space, [density], count, pilot.log_unit)
        new = masses_of(pilot)
        old = masses_of(best)
        # A density that has missed most of the region can look precise.
        if new.sum() > 2.0 * old.sum() or (efficiency(new) > efficiency(old) and 2.0 * new.sum() > old.sum()):
            best = pilot
        if best is pilot and efficiency(new) >= h.GOOD_PILOT:
            break
        # Each round's draws count by their precision.
        points = np.vstack([points, pilot.values.points])
        masses = np.append(masses, new / max(new.sum(), 1e-300) * effective_count(new))
    return best


def _directions(space: Space, pilot: Draws, masses: Floats, gradients: Floats) -> tuple[Floats, bool]:
    """Return the span of the gradients at the heaviest draws, and whether the region is concave there."""
    (density,) = pilot.densities
    values = pilot.values
    frame = density.frame
    size = len(density.centre)
    towards = frame.scaled(density.centre - frame.origin, -1.0)
    basis = _extended(np.zeros((0, size)), np.vstack([towards, frame.scaled(gradients)]))
    cut_off = []
    for row in np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]:
        if space.runs.left < 2 * size + h.FITTING_ROUNDS * space.runs.pilot:
            break
        there, gradient = linearise(space, values[[row]])
        # Behind a convex region's tangent plane lies all of it.
        planar = values.margins[row] + (values.points - values.points[row]) @ gradient
        near = h.BOUNDARY_MARGIN * np.linalg.norm(frame.scaled(gradient))
        cut_off.append(np.mean(planar[values.inside] < -near))
        before = len(basis)
        basis = _extended(basis, frame.scaled(np.vstack([gradient, there.jacobian])))
        if len(basis) == before and len(cut_off) > 1:
            break
    return basis, bool(cut_off) and bool(np.median(cut_off) > h.CONCAVE_SHARE)


def _extended(basis: Floats, directions: Floats) -> Floats:
    """Return orthonormal rows, with those directions added that lie well outside their span."""
    for direction in directions:
        rest = direction - direction @ basis.T @ basis
        length = float(np.linalg.norm(rest))
        if len(basis) < h.FULL_RANK and length > h.NEW_DIRECTION * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / length])
    return basis


def _tempered(masses: Floats, wanted: float) -> Floats:
    """Return the masses, raised to the highest power up to 1 that leaves `wanted` effective draws."""
    relative = masses / masses.max()
    for power in np.linspace(1.0, 0.05, 20):
        if effective_count(weights := relative**power) >= wanted:
            break
    return weights


def _refitted(density: Density, basis: Floats, points: Floats, masses: Floats) -> Density:
    """Return the density with the weighted points' mean and covariance, in the span of `basis`."""
    frame = density.frame
    rank = len(basis)
    weights = _tempered(masses, h.ENOUGH_DRAWS + 2 * rank)
    offsets = frame.scaled(points - density.centre, -1.0) @ basis.T
    mean = np.average(offsets, axis=0, weights=weights)
    count = effective_count(weights)
    covariance = ((offsets - mean).T * weights) @ (offsets - mean) / weights.sum()
    earlier = basis if density.shape is None else density.shape.scaled(basis)
    # The earlier covariance counts for some draws, since a few cannot fix one.
    variances, vectors = np.linalg.eigh((count * covariance + rank * earlier @ earlier.T) / (count + rank))
    shape = Stretch(vectors.T @ basis, np.sqrt(variances))
    return replace(density, centre=density.centre + frame.scaled(mean @ basis), shape=shape)
