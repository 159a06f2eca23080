"""How steps, answers and amounts are put into words, for the screen and the log alike."""

import math
from dataclasses import replace

from postrisk_mpi.amounts import counted, duration
from postrisk_mpi.smc.records import Record
from postrisk_mpi.store.cost import Cost
from postrisk_mpi.store.summary import Estimate, Summary, Way


def amount(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e6:.3g} MB" if size < 999e6 else f"{size / 1e9:,.1f} GB"


def cost_text(cost: Cost) -> str:
    """What a job has cost, or will."""
    twin = f"{cost.twin:,.0f} for the twin, " if cost.twin else ""
    return (
        f"{cost.total:,.0f} bare runs of the model ({duration(cost.bare_seconds)} of CPU time each): "
        f"{cost.model:,.0f} for model runs, {twin}{cost.rest:,.0f} for the rest"
    )


def position(record: Record) -> str:
    """The stage and target of a step."""
    step = f"{record.stage} {record.index}"
    if record.stage == "posterior":
        return f"{step}: exponent {record.exponent:.4g}, log evidence {record.log_evidence:.4g}"
    if record.stage in ("risk", "pilot") and not math.isnan(record.level):
        return f"{step}: level {record.level:.6g}, probability {math.exp(record.log_probability):.3g}"
    if record.stage in ("risk", "pilot") and -math.inf < record.log_probability < 0.0:
        return f"{step}: probability {math.exp(record.log_probability):.3g}"
    if record.stage == "model":
        return f"{step}: compared with the twin"
    if record.stage in ("bridge", "search"):
        estimate = f"probability {math.exp(record.log_probability):.3g}"
        return f"{step}: " + (
            f"log evidence {record.log_evidence:.4g}" if math.isnan(record.level) else estimate
        )
    if record.stage == "optimisation":
        return f"{step}: {counted(record.particles, 'start')}"
    if record.stage == "draws":
        return f"{step}: {counted(record.particles, 'weighted draw')}"
    noun = "chain" if record.stage == "mcmc" else "particle"
    return f"{step}: {counted(record.particles, noun)}"


def step_line(repeat: int, record: Record) -> str:
    parts = [f"repeat {repeat}, {position(record)}"]
    if record.stage in ("posterior", "risk"):
        parts.append(f"ESS {record.ess:.0%}")
    if not math.isnan(record.acceptance):
        parts.append(f"accepted {record.acceptance:.0%}")
    runs = record.particles if record.stage == "model" else record.forward or record.quantity
    parts.append(
        f"{counted(record.twin, 'run')} of the twin"
        if record.twin and not runs
        else counted(runs, "model run")
    )
    if record.failed:
        parts.append(f"{record.failed:,} failed")
    return ", ".join(parts)


def event_text(kind: str | None, threshold: float | tuple[float, ...]) -> str:
    if isinstance(threshold, tuple):
        return "P({:.10g} <= quantity <= {:.10g})".format(*threshold)
    return f"P(quantity {'>=' if kind == 'above' else '<='} {threshold:.10g})"


def _estimate_line(estimate: Estimate, kind: str | None) -> str:
    event = event_text(kind, estimate.threshold)
    if estimate.probability is None:
        return f"{event}: not reached yet"
    if estimate.probability == 0 and estimate.upper_bound is not None:
        return f"{event} < {estimate.upper_bound:.3g} (an upper bound, 95 % sure: no particle reached it)"
    line = f"{event} = {estimate.probability:.3g}"
    if estimate.interval is not None:
        line += ", 95 % interval {:.3g} to {:.3g}".format(*estimate.interval)
    return line if estimate.cov is None else f"{line}, relative standard error {estimate.cov:.2g}"


def _search_lines(estimate: Estimate, summary: Summary) -> list[str]:
    """What belongs beside an estimate: its ways, what may have been missed, and the failed runs."""
    ways = [way for way in summary.ways if way.threshold == estimate.threshold]
    lines = [
        f"way {number} of {len(ways)}: {100 * way.share:.3g} % of it; see {_realisations(way)}"
        for number, way in enumerate(ways if len(ways) > 1 else (), 1)
    ]
    if estimate.caveat:
        lines.append(estimate.caveat)
    if estimate.rarest_level is not None:
        lines.append(
            f"The rarest level that was reached is {estimate.rarest_level:.6g}, with a probability of "
            f"{estimate.rarest_probability:.2g}."
        )
    if estimate.with_failures is not None:
        lines.append(
            f"With failed model runs counted as hazardous, it is about {estimate.with_failures:.2g}."
        )
    return [f"  {line}" for line in lines]


def _realisations(way: Way) -> str:
    first = way.realisations[0]
    last = way.realisations[-1]
    return f"realisation {first}" if first == last else f"realisations {first} to {last}"


def answer(summary: Summary) -> list[str]:
    """The probabilities with their intervals, what they cost, and the warnings."""
    lines = []
    for estimate in summary.hazards:
        lines += [_estimate_line(estimate, summary.hazard_kind), *_search_lines(estimate, summary)]
    if summary.forecasts:
        first = [*lines, *(f"Warning: {warning}" for warning in summary.warnings)]
        lines = [f"Forecast {summary.forecasts[0].name}:", *(f"  {line}" for line in first)]
        for forecast in summary.forecasts[1:]:
            own = replace(summary, ways=())
            found = [
                text
                for one in forecast.hazards
                for text in (_estimate_line(one, forecast.hazard_kind), *_search_lines(one, own))
            ]
            found += [f"Warning: {warning}" for warning in forecast.warnings]
            state = "" if forecast.status == "complete" else " (not finished)"
            lines += [
                f"Forecast {forecast.name}{state}, in {forecast.folder}:",
                *(f"  {line}" for line in found),
            ]
        lines.append("For the first forecast:")
    if summary.log_evidence is not None:
        lines.append(f"log evidence = {summary.log_evidence:.4g}")
    if summary.diagnostics.get("r_hat") is not None:
        lines.append(f"R-hat = {summary.diagnostics['r_hat']:.4g}")
    runs = summary.evaluations
    screened = f", {runs.screen:,} of the screen" if runs.screen else ""
    screened += f"; {runs.runs:,} parameter sets in all, and {runs.twin:,} of the twin" if runs.twin else ""
    screened += f"; {counted(runs.further, 'further run')} for the quantity" if runs.further else ""
    lines.append(
        f"{summary.finished_repeats:,} of {counted(summary.repeats, 'repeat')} finished; model runs: "
        f"{runs.forward:,} forward, {runs.quantity:,} quantity, {runs.failed:,} failed{screened}"
    )
    if summary.cost:
        lines.append(f"cost{' of all forecasts' if summary.forecasts else ''}: {cost_text(summary.cost)}")
    return lines + [f"Warning: {warning}" for warning in summary.warnings if not summary.forecasts]
