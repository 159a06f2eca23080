"""The proof, before any sampling, that each changed input reaches the program.

`proof` shows that the patched model gives the user's results from the user's values. It would do so too if
the program ignored our files. So each entry of the case is changed in turn, an array layer by layer, and some
output must change with it. An input can have no effect for a good reason, such as fixed heads throughout.
Then the program must at least refuse to run when that input is no number. The trials are independent, so
ranks can share them.
"""

import logging
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.inputs.names import HORIZONTAL, kind_of
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.project import Project, Workspace
from postrisk_mpi.models.modflow.proof import Baseline
from postrisk_mpi.models.modflow.uncertain import Change, Values
from postrisk_mpi.models.scratch import Scratch

_MILD = 0.3  # ln of the mean factor on one input: clear in single precision, yet easy for the solver
_STRONG = (4.0, -4.0)  # the same for all inputs together, before they are said to have no effect
_OF_LEVELS = 0.01  # of those, for heads and elevations

Trial = tuple[Change, ...]


@dataclass(frozen=True)
class Effect:
    """What a trial did. A run that fails has been changed as well."""

    on_outputs: bool  # anywhere in the model
    on_recorded: bool  # at the places of the observations and the quantity
    is_read: bool = True


def trials(project: Project) -> list[Trial]:
    """The changes of one entry to one layer of an array, or to all its stress periods."""
    groups: dict[tuple[str, int | None], list[Change]] = {}
    for change in filter(project.uses, project.uncertain.changes):
        groups.setdefault((change.key, _layer(change)), []).append(change)
    return [tuple(changes) for changes in groups.values()]


def _layer(change: Change) -> int | None:
    return change.input.layer if change.input.periods is None else None


@dataclass(frozen=True)
class _Runs:
    """Runs of a project with changed inputs, in a folder that is removed after each."""

    project: Project
    baseline: Baseline
    scratch: Scratch

    def changed(self, trial: Trial, shift: float) -> Values:
        """The inputs changed unevenly: an even factor leaves some models' heads alone."""
        values = self.project.uncertain.unchanged()
        random = np.random.default_rng(0)
        for change in trial:
            kind = kind_of(change.input.name)
            old = values[change.input][change.chosen]
            logs = shift + random.uniform(-_MILD, _MILD, len(old))
            logs = -np.abs(logs) if kind.high == 1.0 else logs * _OF_LEVELS if kind.is_level else logs
            if change.apply == "multiply":
                change.make(values, np.exp(logs))
            else:
                replace(change, apply="replace").make(values, np.where(old == 0, 1e-4, old) * np.exp(logs))
        return values

    def run(self, values: Values) -> Effect:
        """Return what these values change. Raises RunFailed."""
        folder = self.scratch.folder / "reach"
        old = self.baseline

        def compare() -> Effect:
            new = Workspace(self.project, folder, self.project.patched(fields=True))
            new.run_flow(values)
            same = np.array_equal(new.heads.values, old.heads.values, equal_nan=True)
            if self.project.gauges:
                same &= np.array_equal(new.flows.values, old.flows.values, equal_nan=True)
            all_same = (
                same and new.heads_digest() == old.heads_digest and new.later_digest() == old.later_digest
            )
            return Effect(not all_same, not same)

        try:
            return self.scratch.attempt(compare)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def effect(self, trial: Trial, shift: float) -> Effect:
        try:
            return self.run(self.changed(trial, shift))
        except RunFailed:
            return Effect(True, True)

    def is_read(self, trial: Trial) -> bool:
        """Whether the program fails when these inputs are no numbers."""
        values = self.project.uncertain.unchanged()
        for change in trial:
            values[change.input][:] = np.nan
        try:
            return self.run(values).on_outputs
        except RunFailed:
            return True


def try_each(project: Project, baseline: Baseline, chosen: Iterable[Trial], scratch: Scratch) -> list[Effect]:
    """Make each of these trials in a run of its own."""
    runs = _Runs(project, baseline, scratch)
    effects = []
    for trial in chosen:
        effect = runs.effect(trial, _MILD)
        effects.append(effect if effect.on_outputs else Effect(False, False, runs.is_read(trial)))
    return effects


def require_effect(
    project: Project, baseline: Baseline, effects: Sequence[Effect], gives_quantity: bool, scratch: Scratch
) -> None:
    """Raise InputError if an input is not read, or if all together change no output."""
    idle: dict[str, list[Change]] = {}
    for (change, *_), effect in zip(trials(project), effects, strict=True):
        if not effect.is_read:
            layer = _layer(change)
            what = change.input.name if layer is None else f"layer {layer + 1}"
            raise InputError(
                f"{change.key}: {project.programs.names} does not take {what} from the "
                f"{'list' if change.input.layer is None else 'array'} in {change.input.origin}, so it would "
                "have no effect there. Look for a second file or array that overrules it, and delete one of "
                "the two."
            )
        if not effect.on_outputs:
            idle.setdefault(change.key, []).append(change)
    # A plume that has not arrived, or a cell that is dry, says nothing about what other fields would give.
    later_programs = len(project.concentration_cells) or project.tracking
    telling = not (later_programs or np.isnan(baseline.heads.values).any())

    def counts(effect: Effect) -> bool:
        return effect.on_recorded if gives_quantity and telling else effect.on_outputs

    if effects and not any(map(counts, effects)):
        runs = _Runs(project, baseline, scratch)
        strong = [runs.effect(project.uncertain.changes, shift) for shift in _STRONG]
        if not any(map(counts, strong)):
            elsewhere = any(effect.on_outputs for effect in strong)
            where = "of the data and the quantity" if elsewhere else "of the model"
            raise InputError(
                f"model.uncertain: it has no effect on any output of the model in {project.folder}. "
                f"With 50 times higher and lower values, the heads and flows in all cells {where} stay the "
                "same. Are those heads fixed, or does no water flow? Choose other inputs, layers or cells."
            )
        return
    for key, changes in idle.items():
        # Specific yield, for one, is often given for confined layers too.
        in_part = len(changes) < sum(change.key == key for change, *_ in trials(project))
        if in_part and changes[0].input.name not in HORIZONTAL:
            continue
        layers = ", ".join(str(layer + 1) for layer in map(_layer, changes) if layer is not None)
        what = f"layer {layers}" if layers else "it"
        logging.getLogger("postrisk").warning(
            f"{key} ({changes[0].input.name}): in the model in {project.folder} as it stands, changing "
            f"{what} changes no head or other output, although the program reads it. That is right for cells "
            "that are dry, inactive or held at fixed heads, and for storage in steady periods. Otherwise "
            "check the entry."
        )
