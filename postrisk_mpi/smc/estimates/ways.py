"""Sort particles into groups that a gap separates: the modes of a posterior, or the ways to a hazard.

A group is cut in two where its particles, projected on the line between two centres, leave a clear gap. In
many dimensions any two sets of points have such a line. So it is found from half of the particles, relatives
together, and the gap must show in the other half.
"""

import itertools

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import squares
from postrisk_mpi.smc.particles import Particles, midpoints
from postrisk_mpi.smc.records import Way


def separate(particles: Particles) -> list[Ints]:
    """Return the rows of each group, the largest first. Neighbouring rows may be relatives."""
    count = len(particles)
    blocks = _blocks(particles.states)
    views = _views(particles)
    waiting = [np.arange(count)] if count else []
    groups = list[Ints]()
    while waiting:
        rows = waiting.pop(0)
        room = len(groups) + len(waiting) + 1 < h.MOST_WAYS
        cuts = (_cut(view[rows], blocks[rows]) for view in views if room)
        if (side := next((side for side in cuts if side is not None), None)) is not None:
            waiting += [rows[side], rows[~side]]
        else:
            groups.append(rows)
    return sorted(_rejoined(groups, views), key=len, reverse=True)


def _blocks(states: Floats) -> Ints:
    """Return the block of each row. A block ends at a long step, as from one chain to the next."""
    steps = squares(np.diff(states, axis=0))
    parts = np.array_split(np.arange(len(steps)), 2 * h.GAP_BLOCKS - 1)[1::2]
    ends = [part[np.argmax(steps[part])] for part in parts if len(part)]
    return np.searchsorted(ends, np.arange(len(states)))


def _views(particles: Particles) -> list[Floats]:
    """Return the states, and the whitened predictions, which show gaps in directions that the data fix."""
    predictions = particles.predictions[:, np.isfinite(particles.predictions).all(axis=0)]
    if len(particles) < 2 or not (varies := np.ptp(predictions, axis=0) > 0.0).any():
        return [particles.states]
    offsets = predictions[:, varies] - predictions[:, varies].mean(axis=0)
    scores, spreads, _ = np.linalg.svd(offsets / offsets.std(axis=0), full_matrices=False)
    return [particles.states, scores[:, spreads > 1e-6 * spreads[0]][:, : h.PREDICTED_AXES]]


def _rejoined(groups: list[Ints], views: list[Floats]) -> list[Ints]:
    """Return the groups, joined where no gap parts them: a cut between two can pass through a third."""

    def gap(points: Floats, others: Floats) -> float:
        direction = points.mean(axis=0) - others.mean(axis=0)
        return _gap(points @ direction, others @ direction)

    for first, second in itertools.combinations(range(len(groups)), 2):
        if all(gap(view[groups[first]], view[groups[second]]) < h.KEPT_GAP for view in views):
            rest = [group for number, group in enumerate(groups) if number not in (first, second)]
            return _rejoined([*rest, np.union1d(groups[first], groups[second])], views)
    return groups


def _gap(higher: Floats, lower: Floats) -> float:
    return float((higher.mean() - lower.mean()) / max(0.5 * (higher.std() + lower.std()), 1e-300))


def _is_empty_between(higher: Floats, lower: Floats) -> bool:
    """Return whether an empty stretch parts the groups. One group's far tail has a gap too, but not that."""
    values = np.sort(np.append(higher, lower))
    ends = np.linspace(lower.mean(), higher.mean(), 9)
    below = np.searchsorted(values, ends)
    return bool((below[2:] - below[:-2]).min() < h.EMPTY_SHARE * min(len(higher), len(lower)))


def _cut(states: Floats, blocks: Ints) -> Bools | None:
    """Return which side of the clearest gap each state is on; None if there is no gap."""
    training = blocks % 2 == 0
    if min(training.sum(), (~training).sum()) < 2 * h.FEWEST_POINTS:
        return None
    offsets = states - states.mean(axis=0)
    fitted = offsets[training]
    clearest = h.CLEAR_GAP
    best = None
    for guess in _first_guesses(fitted):
        if (line := _two_means(fitted, guess)) is None:
            continue
        direction, halfway = line
        along = offsets @ direction - halfway
        sides = along > 0.0, along <= 0.0
        higher, lower = (along[side & ~training] for side in sides)
        # A family of chains that has not mixed lies in one held-out block, and is no group.
        families = min(len(np.unique(blocks[side & ~training])) for side in sides)
        if min(len(higher), len(lower)) < h.FEWEST_POINTS or families < 2:
            continue
        if _gap(higher, lower) > clearest and _is_empty_between(higher, lower):
            clearest = _gap(higher, lower)
            best = sides[0]
    return best


def _first_guesses(offsets: Floats) -> list[Bools]:
    """Return ways to take sides: along the widest axes, and, for small groups, about the farthest points."""
    farthest = offsets[np.argsort(-squares(offsets), kind="stable")[: h.GAP_GUESSES]]
    axes = farthest.T
    for _ in range(h.GAP_ROUNDS):
        axes = np.linalg.qr(offsets.T @ (offsets @ axes))[0]
    along = offsets @ np.column_stack([axes, farthest.T])
    return [*(along > 0.5 * (along.min(axis=0) + along.max(axis=0))).T, along[:, 0] > 0.0]


def _two_means(offsets: Floats, side: Bools) -> tuple[Floats, float] | None:
    """Return the direction from one mean to the other, and the place halfway between them."""
    for _ in range(h.GAP_ROUNDS):
        if side.all() or not side.any():
            return None
        mean = side @ offsets / side.sum()
        other_mean = ~side @ offsets / (~side).sum()
        direction = mean - other_mean
        halfway = float(0.5 * direction @ (mean + other_mean))
        before = side
        side = offsets @ direction > halfway
        if np.array_equal(side, before):
            break
    return direction, halfway


def spread_over(quantity: Floats, most: int) -> Ints:
    """Return a few rows, spread evenly over the distinct values of the quantity."""
    distinct = np.unique(quantity, return_index=True)[1]
    return distinct[midpoints(len(distinct), most)]


def describe(particles: Particles, numbers: Ints) -> tuple[Way, ...]:
    """Return the ways to the hazard in a sample of its particles, which have these `numbers` among all."""
    groups = separate(particles)
    described = []
    for rows in groups:
        count = max(h.REALISATIONS // len(groups), 1)
        shown = spread_over(particles.quantity[rows], count)
        described.append(Way(len(rows) / len(particles), tuple(numbers[rows[shown]].tolist())))
    return tuple(described)
