"""For `check`: run the model on draws from the prior, to see how often it fails and to compare its twin."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.job.check import FORWARD, QUANTITY, Trial
from postrisk_mpi.models import cpu
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.counts import commonest_causes
from postrisk_mpi.smc.guided.plan import why_unused

_SECONDS = 20.0  # of the model's time
_MOST = 24  # draws
FEWEST_FOR_TWIN = 4  # however slow the model is


@dataclass(frozen=True)
class Draws:
    states: Floats
    outputs: Floats  # the predictions, then the quantity (0 without a hazard); with NaN where a run failed
    causes: Counter[str]  # of the draws that failed, each counted once
    program_seconds: dict[str, float]  # the mean CPU time of any executables, by the name of their trial

    def retimed(self, trials: list[Trial]) -> list[Trial]:
        """Return the trials with these times, since a program's time varies much from draw to draw."""
        if len(self.states) * sum(self.program_seconds.values()) < cpu.SHORTEST:
            return trials
        seconds = self.program_seconds
        return [replace(trial, cpu_seconds=seconds.get(trial.name, trial.cpu_seconds)) for trial in trials]

    def warnings(self) -> list[str]:
        if not self.causes:
            return []
        failed = self.causes.total()
        return [
            f"Warning: the model failed on {failed} of {len(self.states)} draws from the prior, "
            f"{100 * failed / len(self.states):.0f} % ({commonest_causes(self.causes)}). A run leaves such "
            "parameter sets out, and stops if there are more than model.max_failed allows."
        ]


def run_draws(case: Case, trials: list[Trial]) -> Draws:
    """Return as many draws as take some seconds. Like a run, it asks no quantity of a set that has failed."""
    fewest = 0 if why_unused(case.problem, case.settings) else FEWEST_FOR_TWIN
    seconds_each = sum(trial.seconds for trial in trials)
    count = int(min(max(_SECONDS / seconds_each, fewest), _MOST))
    states = case.prior.draw(Streams.of(range(count + 1), case.seed, "check", "twin"))[1:]
    outputs = np.zeros((count, (case.noise.size if case.noise else 0) + 1))
    causes: Counter[str] = Counter()
    programs = {FORWARD: 0.0, QUANTITY: 0.0}
    for row, state in tracked("running draws from the prior", list(zip(outputs, states, strict=True))):
        parameters = np.ascontiguousarray(case.prior.parameters(state[None]))
        began = cpu.seconds(only_programs=True)
        if case.noise:
            runs = case.model.forward(parameters)
            row[:-1] = runs.values[0]
        between = cpu.seconds(only_programs=True)
        if case.problem.hazard and not np.isnan(row).any():
            runs = case.model.quantity(parameters)
            row[-1] = runs.values[0]
        programs[FORWARD] += (between - began) / count
        programs[QUANTITY] += (cpu.seconds(only_programs=True) - between) / count
        if np.isnan(row).any():
            causes[runs.causes[0] if runs.causes else "no value"] += 1
    return Draws(states, outputs, causes, programs if case.problem.simulator.code == "executable" else {})
