"""What `status` and `synth` print."""

import math
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING

from postrisk_mpi.amounts import counted, duration
from postrisk_mpi.job.wording import answer, position

if TYPE_CHECKING:
    from postrisk_mpi.job.synth import Synthetic
    from postrisk_mpi.store.reading import RunStatus

_MOST_LINES = 10
_RESUME = "The same command resumes it."


def status_lines(folder: Path, status: "RunStatus") -> list[str]:
    summary = status.summary
    job = f" ({status.holder})" if status.holder else ""
    state = {
        "complete": "complete.",
        "running": f"running{job}.",
        "stopped": f"stopped at a checkpoint. {_RESUME}",
        "failed": f"failed; the end of run.log says why. {_RESUME}",
        "killed": f"killed: its job{job} has gone without stopping. {_RESUME}",
    }[summary.status]
    lines = [f"{folder}: {state}"]
    for number, outcome in list(status.unfinished.items())[:_MOST_LINES]:
        last = outcome.history[-1] if outcome.history else None
        place = f"{position(last)}; about {last.progress:.0%} done" if last else "starting"
        lines.append(f"repeat {number}, {place}")
    if len(status.unfinished) > _MOST_LINES:
        lines.append(f"and {len(status.unfinished) - _MOST_LINES:,} more repeats under way")
    if status.checkpoint_time is not None:
        lines.append(f"The last checkpoint is {duration(max(0, time.time() - status.checkpoint_time))} old.")
    if not summary.repeats:
        return [*lines, "It is loading its case."]
    if summary.status != "complete":
        lines.append("So far:")
    return lines + answer(summary)


def synth_lines(made: "Synthetic", case: Path) -> list[str]:
    lines = [f"Wrote the truth to {made.truth}."]
    if not math.isnan(made.quantity):
        happens = f": {sum(made.hazards)} of {counted(len(made.hazards), 'hazard')} happen"
        lines.append(f"Its quantity of interest is {made.quantity:.6g}{happens if made.hazards else ''}.")
    if made.observations is not None and made.for_pest:
        lines.append(
            f"Wrote its observations to {made.observations}. To run on them, name that file under "
            '"* observation data external" in a copy of the control file.'
        )
    elif made.observations is not None:
        words = ["postrisk", "run", str(case), "--out", "run", "--set", f"data.file={made.data_file}"]
        lines += [f"Wrote its observations to {made.observations}. To run on them:", f"  {shlex.join(words)}"]
    return lines
