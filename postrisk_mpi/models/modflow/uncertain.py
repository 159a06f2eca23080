"""From a row of parameters to the model's uncertain inputs, and to the files that hold them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.bundle import Files, Patch
from postrisk_mpi.formats.modflow.inputs.base import Input, Writer
from postrisk_mpi.formats.modflow.inputs.names import HORIZONTAL, kind_of
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.models.failures import RunFailed

Apply = Literal["multiply", "replace", "add"]
Values = Mapping[Input, Floats]


class Arithmetic(Protocol):
    """A flat array of numbers, or of something that stands for them."""

    def __getitem__(self, chosen: Any, /) -> Any: ...
    def __setitem__(self, chosen: Any, new: Any, /) -> None: ...


Column = TypeVar("Column", bound=Arithmetic)


@dataclass(frozen=True, eq=False)
class Change:
    """What one entry of the case does to one input."""

    key: str  # the entry's, for messages
    input: Input
    chosen: Ints  # of the input's values
    apply: Apply
    places: Ints | float  # of each one's number in a row of parameters; or the number, if it is certain
    logarithmic: bool = False  # the numbers are those of a field or a series
    followers: tuple[Input, ...] = ()  # arrays of the same layer that keep their ratio to this one
    for_transport: bool = False  # only the transport model reads the input

    def make(self, values: Mapping[Input, Column], numbers: Column | float) -> None:
        """Change the values in place: the numbers of one run, or the twin's formulas for those of any."""
        column = values[self.input]
        old = column[self.chosen]
        if self.apply == "multiply":
            column[self.chosen] = old / numbers if self.input.inverse else old * numbers
        else:
            column[self.chosen] = old + numbers if self.apply == "add" else numbers
        ratio: Any = numbers
        if self.followers and self.apply != "multiply":
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = column[self.chosen] / old
            ratio[self.input.values[self.chosen] <= 0] = 1.0
        for follower in self.followers:
            values[follower][self.chosen] = values[follower][self.chosen] * ratio

    @property
    def is_exponential(self) -> bool:
        """Whether the input gets the exponentials of its parameters."""
        return self.logarithmic and self.apply != "add"

    def numbers(self, parameters: Floats) -> Floats | float:
        if not isinstance(self.places, np.ndarray):
            return self.places
        numbers = parameters[self.places]
        return np.exp(numbers) if self.is_exponential else numbers


class Uncertain:
    """The changes of one model, which are made in their order."""

    def __init__(self, changes: Sequence[Change], numbering: Numbering) -> None:
        self.changes = tuple(changes)
        self._numbering = numbering
        self.base = {
            target: target.values for change in changes for target in (change.input, *change.followers)
        }
        self._writers: dict[Writer, list[Input]] = {}
        for target in self.base:
            self._writers.setdefault(target.writer, []).append(target)

    def unchanged(self) -> dict[Input, Floats]:
        return {target: values.copy() for target, values in self.base.items()}

    def values(self, parameters: Floats) -> Values:
        """Raises RunFailed for a value outside its physical range. A multiplied zero stays zero."""
        values = self.unchanged()
        with np.errstate(all="ignore"):
            for change in self.changes:
                change.make(values, change.numbers(parameters))
        for target, new in values.items():
            kind = kind_of(target.name)
            outside = ~((new >= kind.low) & (new <= kind.high)) & (new != target.values) & target.active
            if outside.any():
                at = outside.argmax()
                of_field = target.name in (*HORIZONTAL, "k22", "k33")
                place = f" at {self._numbering.name(target.cells[at])}" if target.cells[at] >= 0 else ""
                raise RunFailed(
                    f"{'field' if of_field else kind.meaning} out of range",
                    f"The {kind.meaning} ({target.name} in {target.origin.name}) is {new[at]:.4g}{place}, "
                    f"but must be {kind.range}.",
                )
        return values

    def patches(self, binary: bool) -> list[Patch]:
        return [writer.patch(inputs, binary) for writer, inputs in self._writers.items()]

    def files(self, values: Values, binary: bool, patched: Files) -> Files:
        """Those that hold these values. `patched` is the model after the `patches`."""
        files: Files = {}
        for writer, inputs in self._writers.items():
            files |= writer.write({target: values[target] for target in inputs}, binary, patched)
        return files
