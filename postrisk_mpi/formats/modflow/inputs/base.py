"""An input, and what writes it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Files, Patch
from postrisk_mpi.formats.modflow.inputs.names import among


class Missing(InputError):
    """The model does not have what the case names. The message is to follow the case's key."""


@dataclass(frozen=True)
class Wanted:
    """An input as the case names it, in lower case."""

    array: str
    package: str | None = None  # its type or its name
    model: str | None = None
    by_period: bool = False  # each stress period needs numbers of its own


class Writer(Protocol):
    """Puts new values for some inputs into the model's files. It writes NaN so that no program reads it."""

    def patch(self, inputs: Sequence["Input"], binary: bool) -> Patch:
        """The changes that are made once."""

    def write(self, values: Mapping["Input", Floats], binary: bool, patched: Files) -> Files:
        """The files that change with each run, given all files after the patches."""


@dataclass(frozen=True, eq=False)
class Input:
    """One layer or stress period of an array, or one column of a list. All arrays here are flat."""

    name: str
    origin: Path  # the user's file
    writer: Writer
    key: str  # by which the writer knows it
    values: Floats  # the user's
    cells: Ints  # -1 for a reach without a cell
    active: Bools
    layer: int | None = None  # from 0, for an array
    periods: Ints | None = None  # the first in which each value holds, from 0; None if it never changes
    boundnames: Sequence[str] | None = None  # in lower case
    ratio: bool = False  # it is relative to the horizontal conductivity, or a factor on a time series
    inverse: bool = False  # it falls as the named quantity rises, like VKA where that is a ratio


def choose(word: str, names: Collection[str], origin: Path | str) -> str:
    """Return the one of these names that a word stands for. Raises Missing."""
    if (name := among(word, names)) is None:
        others = f"It has {', '.join(names)}." if names else "It has none that can be uncertain."
        raise Missing(f"{origin} has no {word}. {others}")
    return name


def named(word: str, inputs: Sequence[Input], origin: Path | str) -> list[Input]:
    """Return those of a package's inputs that a word stands for, such as all layers of an array."""
    name = choose(word, dict.fromkeys(array.name for array in inputs), origin)
    return [array for array in inputs if array.name == name]
