"""From the repeats' outcomes to the summary, the exceedance curve and the history."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np

from postrisk_mpi import __version__
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.records import Evaluations, Outcome
from postrisk_mpi.store.identity import Identity
from postrisk_mpi.store.results import Curve, Findings, History
from postrisk_mpi.store.summary import Counts, Estimate, Status, Summary, strict

_COUNTS = {"repeat", "index", "particles", "ancestors", "forward", "quantity", "failed"}


def _history(outcomes: Mapping[int, Outcome]) -> History:
    steps = [
        {**vars(record), "repeat": number, "seconds": max(record.seconds, default=math.nan)}
        for number, outcome in outcomes.items()
        for record in outcome.history
    ]
    kinds = {"stage": str, "resampled": bool, **dict.fromkeys(_COUNTS, np.int64)}
    names = [field.name for field in fields(History)]
    return History(*(np.array([step[name] for step in steps], kinds.get(name, float)) for name in names))


def _levels(outcome: Outcome) -> tuple[float, ...]:
    """Those of the last pass through the second stage."""
    steps = [record for record in outcome.history if record.stage == "risk"]
    first = max((place for place, record in enumerate(steps) if record.index == 1), default=0)
    return tuple(record.level for record in steps[first:])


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
    pooled = pool(used, hazard)
    runs = sum((outcome.evaluations for outcome in outcomes.values()), Evaluations())
    summary = Summary(
        status=status,
        hazard_kind=hazard.kind if hazard else None,
        hazards=tuple(
            Estimate(*(getattr(item, key.name) for key in fields(Estimate))) for item in pooled.hazards
        ),
        log_evidence=strict(pooled.log_evidence),
        evaluations=Counts(runs.forward, runs.quantity, runs.failed, runs.runs, runs.screen),
        failures=runs.failures,
        warnings=(*(identity.warnings if identity else ()), *pooled.warnings),
        levels=_levels(used[0]) if used else (),
        diagnostics=strict(used[0].diagnostics) if used else {},
        repeats=len(identity.repeats) if identity else 0,
        finished_repeats=len(finished),
        seeds=tuple(seeds or ([identity.seed] if identity else [])),
        version=__version__,
    )
    curve = Curve(
        *(np.array([getattr(point, field.name) for point in pooled.curve], float) for field in fields(Curve))
    )
    timings = [record.seconds for outcome in outcomes.values() for record in outcome.history]
    rank_seconds = np.zeros(max(map(len, timings), default=0))
    for seconds in timings:
        rank_seconds[: len(seconds)] += seconds
    return Findings(summary, curve, _history(outcomes), rank_seconds)
