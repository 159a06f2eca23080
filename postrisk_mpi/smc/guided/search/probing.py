"""Learn the plane of a pathway that has no gradient, from rounds of model runs that start at one hit.

The first round lies about the hit. Each later one lies on the plane so far, where a run tells most, and
nearer to its likeliest point. A round also tests that plane, since it was fitted without those runs. If the
hit fell short of the threshold, the level that counts as hazardous rises from round to round until it gets
there.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.guided.search import classifier
from postrisk_mpi.smc.guided.search.normal import Normal, leading_modes
from postrisk_mpi.smc.guided.state import Probe
from postrisk_mpi.smc.kernels.base import times


def first(normal: Normal, starts: Floats, hit: Floats, gradient: Floats, level: float, goal: float) -> Probe:
    """Return a probe that knows the hit as hazardous, and the posterior's `starts` as safe.

    Its features are the twin's `gradient` at the hit, since a pathway often sets in where the twin's quantity
    is extreme; the widest modes of a correlated prior; and the state's components, or the last of very many.
    """
    prior = normal.prior
    functionals = gradient if prior.white else np.vstack([gradient, leading_modes(prior, h.LEADING_MODES)])
    components = prior.size if prior.size <= h.MOST_FEATURES else h.LAST_COMPONENTS
    scores = np.append(np.full(len(starts), -math.inf), level)
    probe = Probe(goal, level, functionals, components, hit - normal.centre, np.empty(0), scores)
    return replace(probe, features=features(probe, np.vstack([starts, hit])))


def features(probe: Probe, states: Floats) -> Floats:
    return np.hstack([times(states, probe.functionals.T), states[:, states.shape[1] - probe.components :]])


def draw(probe: Probe, normal: Normal, streams: Streams) -> Floats:
    """Return one state of the next round from each stream."""
    states = normal.centre + normal.deviations(streams)
    across = streams.child("across").normal()
    if probe.plane is None:
        return states + (1.0 + h.HIT_SPREAD * (across - 1.0)) * probe.offset
    places = probe.plane.edge + h.PROBE_SPREAD * across[:, 0]
    return normal.moved_to(states + probe.kept * probe.offset, probe.plane, places)


def tested(probe: Probe, places: Floats, scores: Floats) -> tuple[Plane, float] | None:
    """Return the plane as a round has measured it, and the deviations by which it misses the likeliest point.

    A plane that is tilted by an angle has its edge at distance / cos, and a fringe of width tan. There is no
    result while the rounds still lie about the hit, or if this one has told nothing.
    """
    hazardous = scores >= probe.level
    if probe.plane is None or probe.kept or not 0 < hazardous.sum() < len(hazardous):
        return None
    edge, width = classifier.fringe(places, hazardous)
    if probe.is_settled:  # then a wide fringe comes from a corner, and not from a tilt
        width = min(width, 0.5 * h.WIDEST_FRINGE)
    if width >= h.WIDEST_FRINGE:
        return None
    distance = edge / math.hypot(1.0, width)
    return replace(probe.plane, edge=edge, width=width, distance=distance), distance * width / math.hypot(
        1.0, width
    )


def improved(probe: Probe, normal: Normal, new_features: Floats, scores: Floats) -> Probe | None:
    """Return the probe after a round; None if it has lost its pathway, or that rises no further."""
    reached = scores[scores >= probe.level]
    if not len(reached) and not (probe.scores[-h.PROBE_RUNS :] >= probe.level).any():
        return None
    level = min(float(np.quantile(reached, 0.5, method="lower")), probe.goal) if len(reached) else probe.level
    if len(reached) and level == probe.level < probe.goal:
        return None
    probe = replace(
        probe,
        level=level,
        kept=_next_kept(probe.kept, len(reached) / max(len(scores), 1)),
        features=np.vstack([probe.features, new_features]),
        scores=np.append(probe.scores, scores),
        rounds=probe.rounds + 1,
    )
    plane = _fitted_plane(probe, normal)
    if plane is None:
        return None
    turn = probe.plane.functional @ normal.covariance_times(plane.functional[None])[0] if probe.plane else 0.0
    return replace(probe, plane=plane, is_settled=bool(turn > h.SETTLED_COSINE))


def _next_kept(kept: float, hazardous_share: float) -> float:
    """Return the share of the hit that the next round keeps. It rises again if the pathway is being lost."""
    if hazardous_share < h.FEW_HAZARDOUS:
        return min(max(2.0 * kept, h.LEAST_KEPT), 1.0)
    return 0.5 * kept if kept > h.LEAST_KEPT else 0.0


def _fitted_plane(probe: Probe, normal: Normal) -> Plane | None:
    """Return None if the runs so far point nowhere."""
    of_posterior = np.argmax(probe.scores > -math.inf)  # the rows before the hit
    spreads = probe.features[:of_posterior].std(axis=0)
    spreads[spreads == 0.0] = np.inf
    last = min(h.LAST_COMPONENTS, probe.components)
    sizes = np.array([1, len(probe.functionals) - 1, probe.components - last, last])
    groups = np.repeat(np.arange(np.count_nonzero(sizes)), sizes[sizes > 0])
    boundary = classifier.fit(probe.features / spreads, probe.scores >= probe.level, groups)
    weights = boundary.weights / spreads
    functional = weights[: len(probe.functionals)] @ probe.functionals
    functional[-probe.components :] += weights[len(probe.functionals) :]
    length = math.sqrt(functional @ normal.covariance_times(functional[None])[0])
    if not length > 0.0:
        return None
    origin = float(functional @ normal.centre) / length
    edge = min(max(-boundary.intercept / length - origin, h.TAIL_SCORE), h.FARTHEST_EDGE)
    return Plane("hidden", functional / length, origin, probe.goal, edge, edge)
