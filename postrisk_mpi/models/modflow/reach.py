"""The proof, before any sampling, that a changed field reaches the program.

`proof` shows that the patched model gives the user's results from the user's values. It would do so too if
the program ignored our arrays. So each uncertain layer is changed in turn, and the heads must change with it.
A layer can have no effect for a good reason, such as fixed heads throughout. Then the program must at least
refuse to run without that layer's file. The layers are independent, so ranks can share them.
"""

import logging
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.layout import Slot
from postrisk_mpi.models.modflow.project import Project, Workspace
from postrisk_mpi.models.modflow.proof import Baseline, digest
from postrisk_mpi.models.scratch import Scratch

_MILD = 0.3  # ln of the mean factor on one layer: clear in single precision, yet easy for the solver
_STRONG = (4.0, -4.0)  # the same for the whole field, before it is said to have no effect


@dataclass(frozen=True)
class Effect:
    """What a change to one layer did. A run that fails has been changed as well."""

    layer: int  # from 0
    on_heads: bool  # anywhere in the model
    on_recorded: bool  # in the cells of the observations and the quantity
    is_read: bool = True


class _Trials:
    def __init__(self, project: Project, baseline: Baseline, scratch: Scratch) -> None:
        self.project, self.baseline, self.scratch = project, baseline, scratch
        self.folder = scratch.folder / "reach"

    def changed(self, layers: Sequence[int], shift: float) -> dict[Slot, Floats]:
        """The arrays with these layers changed unevenly: an even factor leaves some models' heads alone."""
        uncertain = self.project.uncertain
        field = shift + np.random.default_rng(0).uniform(-_MILD, _MILD, uncertain.active.shape)
        if not uncertain.multiply:
            base = np.stack([uncertain.base[slot] for slot in uncertain.slots])
            field += np.log(np.where(base > 0, base, 1.0))
        arrays = uncertain.arrays(field.ravel())
        return uncertain.base | {slot: values for slot, values in arrays.items() if slot[1] in layers}

    def run(self, arrays: Mapping[Slot, Floats]) -> Workspace:
        shutil.rmtree(self.folder, ignore_errors=True)
        space = Workspace(self.project, self.folder, self.project.patched(fields=True))
        space.run_flow(arrays)
        return space

    def effect(self, layers: Sequence[int], shift: float) -> Effect:
        def compare() -> Effect:
            space, old = self.run(self.changed(layers, shift)), self.baseline
            same = np.array_equal(space.heads().values, old.heads.values, equal_nan=True)
            return Effect(layers[0], digest(space) != old.digest, not same)

        try:
            return self.scratch.attempt(compare)
        except RunFailed:
            return Effect(layers[0], True, True)

    def runs_without(self, slot: Slot) -> bool:
        others = {other: values for other, values in self.project.uncertain.base.items() if other != slot}
        try:
            self.scratch.attempt(lambda: self.run(others))
        except RunFailed:
            return False
        return True

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def try_layers(project: Project, baseline: Baseline, slots: Sequence[Slot], scratch: Scratch) -> list[Effect]:
    """Change each of these arrays in a run of its own."""
    if not slots:
        return []
    trials, effects = _Trials(project, baseline, scratch), []
    for slot in slots:
        effect = trials.effect([slot[1]], _MILD)
        effects.append(
            effect if effect.on_heads else Effect(slot[1], False, False, not trials.runs_without(slot))
        )
    trials.close()
    return effects


def require_effect(
    project: Project, baseline: Baseline, effects: Sequence[Effect], gives_quantity: bool, scratch: Scratch
) -> None:
    """Raise InputError if a layer is not read, or if the whole field changes no output."""
    for effect in effects:
        if not effect.is_read:
            raise InputError(
                f"model.uncertain: {project.programs.flow.name} does not take layer {effect.layer + 1} from "
                f"the array in {project.flow.package}, so the field would have no effect there. Look for a "
                "second file or array that overrules it, and delete one of the two."
            )
    # A plume that has not arrived, or a cell that is dry, says nothing about what other fields would give.
    telling = not len(project.concentration_cells) and not np.isnan(baseline.heads.values).any()
    needs_recorded = gives_quantity and telling

    def counts(effect: Effect) -> bool:
        return effect.on_recorded if needs_recorded else effect.on_heads

    if not any(map(counts, effects)):
        trials = _Trials(project, baseline, scratch)
        strong = [trials.effect(project.uncertain.layers, shift) for shift in _STRONG]
        trials.close()
        if not any(map(counts, strong)):
            where = "of the data and the quantity" if any(e.on_heads for e in strong) else "of the model"
            raise InputError(
                f"model.uncertain: the field has no effect on any output of the model in {project.folder}. "
                f"With 50 times higher and lower values, the heads in all cells {where} stay the same. Are "
                "those heads fixed, or does no water flow? Choose other layers or cells."
            )
    elif idle := [str(effect.layer + 1) for effect in effects if not effect.on_heads]:
        logging.getLogger("postrisk").warning(
            f"In the model in {project.folder} as it stands, changing layer {', '.join(idle)} changes no "
            "head, although the program reads it. That is right for a layer that is dry, inactive or held "
            "at fixed heads. Otherwise check model.uncertain.layers."
        )
