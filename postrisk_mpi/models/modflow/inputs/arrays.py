"""Arrays that the patched model reads from files of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.modflow.bundle import Edit, Files, Patch
from postrisk_mpi.models.modflow.inputs.base import Input, Missing, choose
from postrisk_mpi.models.modflow.outputs import binary_array

Program = Literal["mf6", "mf2005", "mt3d", "modpath"]
_FORM = "\x01"  # stands in a control record for what says that the file is binary or text
_FORMS = {"mf6": ("", " (BINARY)"), "mf2005": ("(FREE)", "(BINARY)")}
MT3D_FORMAT = "(E25.17)"


def control_record(program: Program, file: str) -> str:
    if program == "mf6":
        return f"    OPEN/CLOSE {file} FACTOR 1.0{_FORM}"
    return f"OPEN/CLOSE {file} 1.0 {_FORM if program == 'mf2005' else '(FREE)'} -1"


@dataclass(eq=False)
class ArrayFiles:
    """Edits that must be made together, and the arrays, by file, that the model then reads."""

    program: Program
    edits: list[Edit] = field(default_factory=list)
    arrays: dict[str, Floats] = field(default_factory=dict)  # as (row, column)

    def patch(self, inputs: Sequence[Input], binary: bool) -> Patch:
        form, changing = _FORMS.get(self.program, ("", ""))[binary], {one.key for one in inputs}
        edits = [
            replace(one, lines=tuple(line.replace(_FORM, form) for line in one.lines)) for one in self.edits
        ]
        fixed = {
            name: self._encoded(one, binary) for name, one in self.arrays.items() if name not in changing
        }
        return Patch(edits, fixed)

    def write(self, values: Mapping[Input, Floats], binary: bool, patched: Files) -> Files:
        return {
            one.key: self._encoded(new.reshape(self.arrays[one.key].shape), binary)
            for one, new in values.items()
        }

    def _encoded(self, values: Floats, binary: bool) -> bytes:
        if np.isnan(values).all():
            return b"?\n"
        if self.program == "mt3d":
            return "".join(f"{value:25.16E}\n" for value in values.ravel().tolist()).encode()
        if binary and self.program in _FORMS:
            return binary_array(values, double=self.program == "mf6")
        return as_text(values.astype(np.float32).astype(float) if self.program == "mf2005" else values)


@dataclass(eq=False)
class PeriodArrays:
    """RCH or EVT as arrays. An array holds until a later stress period gives it again."""

    origin: Path
    option: int = 0  # NRCHOP or NEVTOP of the older programs
    refusal: str = ""  # why no array can be uncertain, if that is so
    series: set[str] = field(default_factory=set)  # the arrays that some period takes from a time series
    # By stress period and name. "layer" has each column's layer, from 1. Plain numbers cannot be uncertain.
    given: dict[int, dict[str, Input | Floats]] = field(default_factory=dict)

    def inputs(self, word: str) -> list[Input]:
        """Return the arrays that a word of the case stands for. Raises Missing."""
        if self.refusal:
            raise Missing(f"{self.origin} {self.refusal}")
        arrays = [array for period in sorted(self.given) for array in self.given[period].values()]
        inputs = [array for array in arrays if isinstance(array, Input) and array.name not in self.series]
        if self.series and not inputs:
            raise Missing(f"{self.origin} has its arrays as a time series, which cannot be uncertain.")
        name = choose(word, dict.fromkeys(array.name for array in inputs), self.origin)
        return [array for array in inputs if array.name == name]


def as_text(values: Floats) -> bytes:
    """A layer in free format, a row to a line, to the last bit."""
    return "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist()).encode()
