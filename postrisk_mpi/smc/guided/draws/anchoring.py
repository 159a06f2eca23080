"""Find where an anchor belongs, and make it there. One chain does the work; see `gauss_newton`."""

from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.counts import Counts
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.draws.anchor import Anchor, Tangent, whitening
from postrisk_mpi.smc.guided.draws.gauss_newton import Searches, Wish, starting_at, tangents
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.state import GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import TwinTarget
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.state import Work


def begin(steps: Steps, state: GuidedState, near: Anchor | None, wish: Wish | None) -> GuidedState:
    """Start from the prior's mean, or from what the linearisation of a `near` anchor suggests."""
    start = dual = np.zeros((1, steps.problem.prior.size))
    if near is not None:
        score = wish.score(near.score_mean, near.score_spread) if wish and near.score is not None else None
        coordinates = near.coordinates_at(score)[None]
        start = coordinates @ near.frame.directions
        dual = coordinates @ near.frame.functionals
    share = steps.team.share(1)
    state.chains.release()
    chains = starting_at(start[share], dual[share], share.start)
    return replace(state, step="anchor", chains=chains, chosen=None, work=Work())


def conclude(steps: Steps, state: GuidedState, wish: Wish | None) -> tuple[GuidedState, Anchor | None]:
    """Return the anchor; None if the search has not settled, or if draws about it could not be trusted."""
    chains = state.chains
    target = steps.target(state)
    streams = steps.streams(state, "curvature").of_slots(np.arange(h.CURVATURE_DRAWS))

    def anchor() -> Anchor | None:
        if not Searches.of(chains.totals).lengths[0] <= h.SETTLED_STEP:
            return None
        at = chains.particles.states[0]
        (tangent,) = tangents(target, at, counted.counts)
        if not tangent.is_usable:
            return None
        score = wish.score(*tangent.score_moments()) if wish else None
        found = Anchor.of(steps.problem.prior, target.twin.errors, tangent, score)
        return _with_curvature(target, found, at, tangent, streams, counted.counts)

    with steps.counting() as counted, np.errstate(all="ignore"):
        found = steps.team.once(anchor, int(np.argmax(steps.team.collect(len(chains)))))
    return counted.added_to(state), found


def _with_curvature(
    target: TwinTarget, anchor: Anchor, at: Floats, tangent: Tangent, streams: Streams, counts: Counts
) -> Anchor | None:
    """Return the anchor with wider draws where the sheet bends towards the prior's mean.

    Along a direction in which it bends by k, the posterior has the variance 1 / (1 - k). Narrower draws would
    miss a part of it, and their weights would seldom show that. If k is near 1, no normal law will do.
    """
    prior = target.problem.prior
    frame = anchor.frame
    multipliers = tangent.likeliest(anchor.score).multipliers
    if not multipliers.any():
        return anchor
    weights = multipliers @ whitening(target.twin.errors, len(multipliers))[0]

    def turns(moves: Floats) -> Floats:
        """Return how the gradient of the multipliers' sum changes with each move, outside the frame."""
        counts["twin"] += len(moves)
        gradients = target.jacobians(at + moves, np.tile(weights, (len(moves), 1, 1)))[1][:, 0]
        changes = gradients - multipliers @ tangent.gradients
        return changes - (changes @ frame.directions.T) @ frame.functionals

    draws = prior.draw(streams)
    bent = Frame.spanning(prior, turns(draws - (draws @ frame.functionals.T) @ frame.directions))
    if not len(bent.mean):
        return anchor
    ahead, behind = np.split(turns(h.CURVATURE_STEP * np.vstack([bent.directions, -bent.directions])), 2)
    hessian = (ahead - behind) @ bent.directions.T / (2.0 * h.CURVATURE_STEP)
    if not np.isfinite(hessian).all():
        return None
    bends, axes = np.linalg.eigh(0.5 * (hessian + hessian.T))
    if bends[-1] > h.MOST_BEND:
        return None
    axes = axes[:, bends > 0.0].T
    wide = Subspace(axes @ bent.functionals, axes @ bent.directions)
    return anchor.widened(wide, 1.0 / (1.0 - bends[bends > 0.0]))
