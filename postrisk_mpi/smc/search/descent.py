"""From a point in a region to the region's most probable point, without ever leaving the region.

Where the quantity has a gradient, the region's faces are collected as planes, and the point moves towards the
most probable point behind them all (Hasofer and Lind's iteration, with cutting planes for corners). Where it
jumps, random draws around the point show where the region lies. The point only guides importance sampling, so
a poor one costs precision and no more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.search.space import LocalNormal, Space, Values, linearise


class Plane(NamedTuple):
    """The points x with normal . x >= offset."""

    normal: Floats
    offset: float


class Descent(NamedTuple):
    point: Values
    frame: LocalNormal
    gradients: Floats  # of the margin and the residuals, met on the way


def most_probable(space: Space, start: Floats, is_known: Callable[[Values], bool]) -> Descent | None:
    """Return the descent from `start`; None if that is outside the region, or leads to a known point."""
    best = space.evaluate(start[None])
    planes: list[Plane] = []
    blocked = False  # the last line gained far less than its planes promised
    settled = False
    for _ in range(h.GRADIENT_ROUNDS):
        if not best.inside[0] or is_known(best):
            return None
        frame, gradient = linearise(space, best)
        slope = float(np.linalg.norm(frame.scaled(gradient)))
        if blocked and space.likelihood is None and best.margins[0] >= h.NEAR_FACE * slope:
            break  # at a face that the gradient does not show
        if slope > 0.0:
            planes.append(Plane(gradient, float(gradient @ best.points[0] - best.margins[0])))
        # All planes suit a corner. Of a region that is not convex they cut off too much; the last is better.
        aims = [_nearest(frame, planes)] + ([_nearest(frame, planes[-1:])] if len(planes) > 1 else [])
        promised = [frame.cost(best.points[0]) - frame.cost(aim) for aim in aims]
        if settled := max(promised) < h.SETTLED:
            break
        new = _best_of([_towards(space, frame, best, aim) for aim in aims])
        gain = float(best.costs[0] - new.costs[0])
        best = new
        settled = promised[0] < 1.0
        least_gain = h.SETTLED if blocked else 0.0
        if gain < (h.SETTLED_BY_DRAWS if settled else least_gain):
            break
        blocked = gain < promised[0] - 1.0
    if not settled and space.goal is not None:
        best, frame = _follow_draws(space, best, frame)
    gradients = np.vstack([*(plane.normal for plane in planes[::-1]), frame.jacobian])
    return None if is_known(best) else Descent(best, frame, gradients)


def _follow_draws(space: Space, best: Values, frame: LocalNormal) -> tuple[Values, LocalNormal]:
    """Draw about points between `best` and the origin, and go on from the mean of the nearest hits."""
    size = best.points.shape[1]
    spread = h.FIRST_SPREAD
    count = h.DRAWS_PER_UNKNOWN * size + h.SMALLEST_PILOT
    seen = []
    hit = []
    for _ in range(h.DRAW_ROUNDS):
        if space.runs.left < count + space.runs.pilot + size:
            break
        parts = 1.0 - h.MOST_SHRINKING * space.runs.streams(count).uniform()
        middles = frame.origin + parts * (best.points - frame.origin)
        values = space.evaluate(middles + spread * frame.scaled(space.runs.streams(count).normal(size)))
        seen.append(values.points)
        hit.append(values.inside)
        hits = np.flatnonzero(values.inside)
        if len(hits) < h.FEWEST_HITS:
            spread *= 0.5
            continue
        order = np.argsort(0.5 * squares(middles[hits]) - values.log_likelihood[hits], kind="stable")
        nearer_half = hits[order[: math.ceil(len(hits) / 2)]]
        mean = space.evaluate(values.points[nearer_half].mean(axis=0, keepdims=True))
        start = mean if mean.inside[0] else best
        plane = _separating(frame, np.concatenate(seen), np.concatenate(hit))
        aims = [frame.origin, _nearest(frame, [plane])]
        new = _best_of([best, *(_towards(space, frame, start, aim) for aim in aims)])
        gain = float(best.costs[0] - new.costs[0])
        best = new
        if space.likelihood is not None and gain > 0.0:
            frame = linearise(space, best)[0]
        if gain < h.SETTLED_BY_DRAWS and spread <= 1.0:
            break
        spread = min(spread, 1.0) if gain < math.sqrt(size) else spread
    return best, frame


def _best_of(candidates: list[Values]) -> Values:
    return min(candidates, key=lambda candidate: candidate.costs[0])


def _nearest(frame: LocalNormal, planes: list[Plane]) -> Floats:
    """Return the frame's most probable point just behind all planes (Lawson and Hanson's least distance)."""
    from scipy.optimize import nnls

    if not planes:
        return frame.origin
    normals = frame.scaled(np.array([plane.normal for plane in planes]))
    lengths = np.maximum(np.sqrt(squares(normals)), 1e-300)
    distances = np.array([plane.offset - plane.normal @ frame.origin for plane in planes]) / lengths
    distances = np.clip(distances + h.BOUNDARY_MARGIN, -h.FARTHEST_FACE, h.FARTHEST_FACE)
    system = np.vstack([(normals / lengths[:, None]).T, distances])
    wanted = np.append(np.zeros(len(system) - 1), 1.0)
    try:
        rest = system @ nnls(system, wanted)[0] - wanted
    except RuntimeError:  # it has not converged
        rest = np.zeros(1)
    if rest[-1] > -0.5 / h.FARTHEST_FACE**2:  # the planes leave no room, so the region is not convex
        return _nearest(frame, planes[1:])
    return frame.origin - frame.scaled(rest[:-1] / rest[-1])


def _towards(space: Space, frame: LocalNormal, start: Values, aim: Floats) -> Values:
    """Return the best point on the line from `start` to `aim`, or on that from the origin through `aim`."""
    beyond = frame.origin + np.array(h.BEYOND_AIM)[:, None] * (aim - frame.origin)
    best = start
    low = 0.0
    step = 1.0
    for _ in range(h.LINE_ROUNDS):
        step /= h.LINE_POINTS
        parts = low + step * np.arange(1, h.LINE_POINTS + 1)
        values = _on_data(space, frame, start.points + parts[:, None] * (aim - start.points))
        place = int(np.argmin(values.costs))
        if values.costs[place] < best.costs[0]:
            best = values[[place]]
            low = float(parts[place])
        if low > 1.0 - 0.5 * step:
            return best
    if space.goal is None or np.array_equal(aim, frame.origin):
        return best
    values = _on_data(space, frame, beyond)
    return _best_of([best, values[[int(np.argmin(values.costs))]]])


def _on_data(space: Space, frame: LocalNormal, points: Floats) -> Values:
    """Evaluate points, after moving them back onto the data where the model is not linear."""
    values = space.evaluate(points)
    wanted = frame.residuals(points)
    for _ in range(h.CORRECTIONS):
        errors = np.clip(np.nan_to_num(values.residuals - wanted), -h.LARGEST_CHANGE, h.LARGEST_CHANGE)
        if squares(errors).max() < 1.0:
            break
        changes = frame.correction(errors)
        lengths = np.sqrt(squares(changes))[:, None]
        corrected = space.evaluate(values.points - changes / np.maximum(lengths / h.LONGEST_CORRECTION, 1.0))
        if corrected.costs.min() >= values.costs.min() and values.inside.any():
            break
        values = corrected
    return values


def _separating(frame: LocalNormal, points: Floats, inside: Bools) -> Plane:
    """Return the plane that best separates the points inside from the others, by logistic regression."""
    from scipy.special import expit

    middle = points.mean(axis=0)
    terms = np.column_stack([frame.scaled(points - middle, -1.0), np.ones(len(points))])
    weights = np.zeros(terms.shape[1])
    for _ in range(h.LOGISTIC_ROUNDS):
        chances = expit(terms @ weights)
        scaled = terms * np.sqrt(chances * (1.0 - chances))[:, None]
        curvature = scaled.T @ scaled + h.LOGISTIC_PENALTY * np.eye(len(weights))
        weights += np.linalg.solve(curvature, terms.T @ (inside - chances) - h.LOGISTIC_PENALTY * weights)
    normal = frame.scaled(weights[:-1], -1.0)
    return Plane(normal, float(normal @ middle - weights[-1]))
