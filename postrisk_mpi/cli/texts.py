"""What `check`, `status` and `synth` print."""

import math
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING

from postrisk_mpi.amounts import counted, duration
from postrisk_mpi.job.wording import amount, answer, position

if TYPE_CHECKING:
    from postrisk_mpi.case.load import Case
    from postrisk_mpi.job.check import Costs, Trial
    from postrisk_mpi.job.synth import Synthetic
    from postrisk_mpi.store.reading import RunStatus

_MOST_LINES = 10
_RESUME = "The same command resumes it."


def check_lines(case: "Case", doubts: bool, fails: bool = False) -> list[str]:
    from postrisk_mpi.priors.joint import fields_of

    prior, parts = case.prior, []
    for field in fields_of(prior):
        name = f"the {'series' if field.in_time else 'field'} {field.name}" if field.name else "a field"
        size = " x ".join(map(str, field.grid.shape))
        parts.append(f"{name} of {size} {'stress periods' if field.in_time else 'cells'}")
    if prior.names:
        parts.append(counted(len(prior.names), "scalar parameter"))
    parts.append(counted(len(case.observations.names), "observation") if case.observations else "no data")
    verdict = "can run, but its model fails on some draws" if fails else "is in order"
    if doubts:
        verdict = "can run, but see the warning about its data"
    return [f"{case.path} {verdict}: {', '.join(parts)}.", *case.notes]


def cost_lines(trials: "list[Trial]", costs: "Costs", repeats: int) -> list[str]:
    lines = ["On a draw from the prior:"]
    for trial in trials:
        values = ", ".join(f"{value:.5g}" for value in trial.values[:6]) + ", ..." * (len(trial.values) > 6)
        lines.append(f"  the {trial.name} gave {values}, in {duration(trial.seconds)}")
        lines += [f"  Warning: it failed on another draw: {cause}" for cause in dict.fromkeys(trial.failures)]
    return [
        *lines,
        f"A rough estimate for {counted(repeats, 'repeat')} of {counted(costs.particles, 'particle')}:",
        f"  model runs  {costs.forward:,} forward and {costs.quantity:,} for the quantity of interest",
        f"  core-hours  {costs.core_seconds / 3600:.3g} ({duration(costs.core_seconds)} on one core)",
        f"  ranks       about {costs.busy_ranks:,} for each repeat stay busy, and up to {costs.chains:,} can "
        "work. Spend more on --repeats",
        f"  memory      {amount(costs.rank_bytes)} a rank, "
        f"and {amount(costs.particle_bytes)} shared among a repeat's ranks",
        f"  disk        {amount(costs.disk_bytes)}",
    ]


def status_lines(folder: Path, found: "RunStatus") -> list[str]:
    summary, job = found.summary, f" ({found.holder})" if found.holder else ""
    state = {
        "complete": "complete.",
        "running": f"running{job}.",
        "stopped": f"stopped at a checkpoint. {_RESUME}",
        "failed": f"failed; the end of run.log says why. {_RESUME}",
        "killed": f"killed: its job{job} has gone without stopping. {_RESUME}",
    }[summary.status]
    lines = [f"{folder}: {state}"]
    for number, outcome in list(found.unfinished.items())[:_MOST_LINES]:
        last = outcome.history[-1] if outcome.history else None
        lines.append(
            f"repeat {number}, "
            + (f"{position(last)}; about {last.progress:.0%} done" if last else "starting")
        )
    if len(found.unfinished) > _MOST_LINES:
        lines.append(f"and {len(found.unfinished) - _MOST_LINES:,} more repeats under way")
    if found.checkpoint_time is not None:
        lines.append(f"The last checkpoint is {duration(max(0, time.time() - found.checkpoint_time))} old.")
    if not summary.repeats:
        return [*lines, "It is loading its case."]
    return [*lines, *["So far:"] * (summary.status != "complete"), *answer(summary)]


def synth_lines(made: "Synthetic", case: Path) -> list[str]:
    lines = [f"Wrote the truth to {made.truth}."]
    if not math.isnan(made.quantity):
        happens = (
            f": {sum(made.hazards)} of {counted(len(made.hazards), 'hazard')} happen" if made.hazards else ""
        )
        lines.append(f"Its quantity of interest is {made.quantity:.6g}{happens}.")
    if made.observations is not None and made.for_pest:
        lines.append(
            f"Wrote its observations to {made.observations}. To run on them, name that file under "
            '"* observation data external" in a copy of the control file.'
        )
    elif made.observations is not None:
        words = [
            "postrisk",
            "run",
            str(case),
            "--out",
            "run",
            "--set",
            f"data.file={made.data_file}",
        ]
        lines += [f"Wrote its observations to {made.observations}. To run on them:", f"  {shlex.join(words)}"]
    return lines
