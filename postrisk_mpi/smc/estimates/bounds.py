"""What a run's records alone show: a bound on any hazard that was missed, and how often the model fails."""

import math
from collections.abc import Sequence

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.records import Record


def bound_after(draws: float) -> float:
    """An event that so many independent draws have all missed is rarer than this, with 95 % confidence."""
    return -math.expm1(math.log1p(-h.CONFIDENCE) / draws) if draws > 0.0 else 1.0


def joint_bound(bounds: Sequence[float]) -> float:
    """From those of several runs, whose draws add up."""
    log_miss = math.log1p(-h.CONFIDENCE)
    return bound_after(sum(log_miss / math.log1p(-max(bound, 1e-300)) for bound in bounds if bound < 1.0))


def upper_bound(records: Sequence[Record]) -> float:
    """For a hazard of any shape, from the particles of the posterior.

    The levels cannot lower it: they look only where the quantity rises, and a hazard may lie elsewhere. With
    data, each chain counts as one draw, or as less if it has ended close to its start.
    """
    chains = next((record.ancestors for record in reversed(records) if record.stage == "quantity"), 0)
    last = next((record for record in reversed(records) if record.stage == "posterior"), None)
    correlation = 0.0 if last is None else min(max(last.autocorrelation, 0.0), 1.0)
    return bound_after(chains * (1.0 - correlation) / (1.0 + correlation))


def evidence_variance(records: Sequence[Record]) -> float:
    """A rough relative variance of the product of stage one's factors."""
    variance = 0.0
    draws = float(records[0].particles)
    for record in (record for record in records if record.stage == "posterior"):
        variance += (1.0 / record.ess - 1.0) / draws
        decay = -math.log(min(max(record.autocorrelation, h.LEAST_CORRELATION), 0.99))
        draws = max(min(0.5 * decay * record.forward / max(record.steps, 1), record.particles), 1.0)
    return variance


def failures_in_posterior(records: Sequence[Record]) -> list[tuple[int, int]]:
    """The failed runs and all runs of the last exponent's moves, and of the posterior's quantities."""
    last = {record.stage: record for record in records}
    kinds = [(last[stage], stage == "posterior") for stage in ("posterior", "quantity") if stage in last]
    return [(record.failed, max(record.forward if moves else record.quantity, 1)) for record, moves in kinds]


def failing(records: Sequence[Record]) -> float:
    """A rough probability that the model fails, from the share of each level's proposals that did."""
    in_posterior = sum(failed / runs for failed, runs in failures_in_posterior(records))
    in_levels = (
        math.exp(record.log_probability) * record.failed / max(record.forward, record.quantity, 1)
        for record in records
        if record.stage == "risk"
    )
    return min(max(in_posterior, *in_levels, 0.0), 1.0)
