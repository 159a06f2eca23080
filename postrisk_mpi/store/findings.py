"""From the repeats' outcomes to the summary, the exceedance curve and the history."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from postrisk_mpi import __version__
from postrisk_mpi.smc.estimates import pool
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.records import CodedWarning, Evaluations, Outcome
from postrisk_mpi.store import warning_codes
from postrisk_mpi.store.identity import Identity
from postrisk_mpi.store.results import Curve, Findings, History
from postrisk_mpi.store.summary import Counts, Estimate, Status, Summary, Way, strict

_COUNTS = {"repeat", "index", "particles", "ancestors", "forward", "quantity", "failed"}
# How many these are depends on the hosts and the restarts, which a summary must not.
_UNCOUNTED = (
    "The executables also run a few times to prove the model and to draw plumes, and again to confirm each "
    "failure. run.log says how often each job started them."
)


def _history(outcomes: Mapping[int, Outcome]) -> History:
    steps = [
        {**vars(record), "repeat": number, "seconds": max(record.seconds, default=record.busiest)}
        for number, outcome in outcomes.items()
        for record in outcome.history
    ]
    kinds = {"stage": str, "resampled": bool, **dict.fromkeys(_COUNTS, np.int64)}
    names = [field.name for field in fields(History)]
    return History(*(np.array([step[name] for step in steps], kinds.get(name, float)) for name in names))


def _levels(outcome: Outcome) -> tuple[float, ...]:
    """Those of the last pass through the second stage."""
    steps = [record for record in outcome.history if record.stage == "risk" and not math.isnan(record.level)]
    first = max((place for place, record in enumerate(steps) if record.index == 1), default=0)
    return tuple(record.level for record in steps[first:])


def _search_remedy(runs: Evaluations, keys: Mapping[str, Any], guided: bool) -> str:
    """Return what would let the search see more, given the case's keys."""
    if runs.search or guided:
        return "A larger sampler.budget, in a new folder, lets the search see more"
    if keys.get("risk.alive"):
        return "No search was made, since risk.alive allows none"
    if any(key.startswith("risk.") and key != "risk.floor" for key in keys):
        return "No search was made: that needs risk.search = true and enough sampler.budget, in a new folder"
    return "No search was made: that needs a larger sampler.budget, in a new folder"


def _estimate(found: pool.Estimate, runs: Evaluations, caveats: bool, remedy: str) -> Estimate:
    estimate = Estimate(**vars(found))
    highest = found.interval[1] if found.probability and found.interval else 0.0
    if not runs.failed and (found.with_failures or 0.0) <= highest:
        # Only the search has met failures, and they are rare.
        estimate = replace(estimate, with_failures=None)
    if caveats and highest and (found.rules_out or 0.0) > highest:
        caveat = (
            "The interval covers only the ways to the hazard that were found. Another, with a probability of "
            f"up to {found.rules_out:.2g}, could have been missed. {remedy}."
        )
        estimate = replace(estimate, caveat=caveat)
    return estimate


def _ways(outcomes: Sequence[Outcome], hazard: Hazard, estimates: Sequence[Estimate]) -> tuple[Way, ...]:
    """Those of the first repeat that got furthest, which the realisations come from too."""
    reached = {hazard.sign * one.hazard_level: one for one in outcomes[::-1] if one.hazard_level is not None}
    if not reached or max(reached) not in hazard.goals:
        return ()
    estimate = estimates[hazard.goals.index(max(reached))]
    numbers = itertools.count(1)
    return tuple(
        Way(
            estimate.threshold,
            way.share,
            way.share * (estimate.probability or 0.0),
            tuple(next(numbers) for _ in way.particles),
        )
        for way in reached[max(reached)].ways
    )


def _warnings_of(identity: Identity | None) -> list[CodedWarning]:
    """Return those about the case and its executables."""
    if identity is None:
        return []
    replaced = [CodedWarning(warning_codes.EXECUTABLES_CHANGED, text) for text in identity.replacements]
    return [*identity.warnings, *replaced]


def make_findings(
    outcomes: Mapping[int, Outcome], identity: Identity | None, status: Status, seeds: Sequence[int] = ()
) -> Findings:
    """Estimates come from the finished repeats, or from the others for as long as there is none.

    `outcomes` are by the repeats' numbers, and `seeds` are those of pooled runs. A job that is still loading
    its case has no identity yet.
    """
    hazard = identity.hazard if identity else None
    finished = [outcome for outcome in outcomes.values() if outcome.finished]
    used = finished or list(outcomes.values())
    pooled = pool.pool(used, hazard)
    runs = sum((outcome.evaluations for outcome in outcomes.values()), Evaluations())
    guided = all("twin_mismatch" in outcome.diagnostics for outcome in used)
    remedy = _search_remedy(runs, identity.keys if identity else {}, guided)
    estimates = tuple(_estimate(found, runs, bool(finished), remedy) for found in pooled.hazards)
    summary = Summary(
        status=status,
        hazard_kind=hazard.kind if hazard else None,
        hazards=estimates,
        log_evidence=strict(pooled.log_evidence),
        evaluations=Counts(
            forward=runs.forward,
            quantity=runs.quantity,
            failed=runs.failed,
            runs=runs.runs,
            screen=runs.screen,
            search=runs.search,
            twin=runs.twin,
            further=runs.further,
            uncounted=_UNCOUNTED if identity and identity.executables else None,
        ),
        failures=runs.failures,
        warnings=(*_warnings_of(identity), *pooled.warnings),
        levels=_levels(used[0]) if used else (),
        diagnostics=strict(used[0].diagnostics) if used else {},
        repeats=len(identity.repeats) if identity else 0,
        finished_repeats=len(finished),
        seeds=tuple(seeds or ([identity.seed] if identity else [])),
        version=__version__,
        ways=_ways(used, hazard, estimates) if hazard else (),
        executables=identity.executables if identity else (),
    )
    curve = Curve(
        *(np.array([getattr(point, field.name) for point in pooled.curve], float) for field in fields(Curve))
    )
    timings = [record.seconds for outcome in outcomes.values() for record in outcome.history]
    timings += [outcome.rank_seconds for outcome in outcomes.values()]
    rank_seconds = np.zeros(max(map(len, timings), default=0))
    for seconds in timings:
        rank_seconds[: len(seconds)] += seconds
    return Findings(summary, curve, _history(outcomes), rank_seconds)
