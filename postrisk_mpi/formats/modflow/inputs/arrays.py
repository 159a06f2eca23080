"""Arrays that the patched model reads from files of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.formats.modflow.bundle import Edit, Files, Patch, Stage
from postrisk_mpi.formats.modflow.control import binary_array
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, named

Program = Literal["mf6", "mf2005", "mt3d", "modpath"]
_FORM = "\x01"  # stands in a control record for what says that the file is binary or text
_FORMS = {"mf6": ("", " (BINARY)"), "mf2005": ("(FREE)", "(BINARY)")}
MT3D_FORMAT = "(E25.17)"


@dataclass(eq=False)
class ArrayFiles:
    """Edits that must be made together, and the arrays, by file, that the model then reads."""

    program: Program
    stage: Stage
    origin: Path  # the user's file
    edits: list[Edit] = field(default_factory=list)
    arrays: dict[str, Floats] = field(default_factory=dict)  # as (row, column)

    def add(
        self,
        name: str,
        values: Floats,
        active: Bools,
        layer: int = 0,
        first: int = 0,
        period: int | None = None,
    ) -> Input:
        """Give one layer a file of its own, and return it as an input. `first` is its model's first cell.

        The caller adds the edit that makes the model read the file.
        """
        number = layer if period is None else period
        file = self.stage.bundle.fresh(f"postrisk_{name}_{number + 1}.arr", self.stage.prefix)
        self.arrays[file] = values
        cells = first + layer * values.size + np.arange(values.size)
        periods = None if period is None else np.full(values.size, period)
        return Input(name, self.origin, self, file, values.ravel(), cells, active.ravel(), layer, periods)

    def record(self, array: Input) -> str:
        """Return the control record that reads an input's file."""
        file = self.stage.local(array.key)
        if self.program == "mf6":
            return f"    OPEN/CLOSE {file} FACTOR 1.0{_FORM}"
        return f"OPEN/CLOSE {file} 1.0 {_FORM if self.program == 'mf2005' else '(FREE)'} -1"

    def patch(self, inputs: Sequence[Input], binary: bool) -> Patch:
        form = _FORMS.get(self.program, ("", ""))[binary]
        edits = [
            replace(edit, lines=tuple(line.replace(_FORM, form) for line in edit.lines))
            for edit in self.edits
        ]
        fixed = self.arrays.keys() - {array.key for array in inputs}
        return Patch(edits, {file: self._encoded(self.arrays[file], binary) for file in sorted(fixed)})

    def write(self, values: Mapping[Input, Floats], binary: bool, patched: Files) -> Files:
        return {
            array.key: self._encoded(new.reshape(self.arrays[array.key].shape), binary)
            for array, new in values.items()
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
        return named(word, inputs, self.origin)


def as_text(values: NDArray[np.number]) -> bytes:
    """A layer in free format, a row to a line, to the last bit."""
    return "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist()).encode()


def internal_arrays(*arrays: NDArray[np.number]) -> list[str]:
    """Return the lines of arrays in the form of MODFLOW-2005 and MODPATH, each after its control record."""
    lines = []
    for array in arrays:
        lines.append(f"INTERNAL {1.0 if array.dtype.kind == 'f' else 1} (FREE) -1")
        lines += as_text(np.atleast_2d(array)).decode().splitlines()
    return lines
