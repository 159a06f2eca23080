"""How users name the cells of a model, or of several models whose cells are counted one after the other."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_AXES = {3: ("layer", "row", "column"), 2: ("layer", "cell"), 1: ("node",)}


@dataclass(frozen=True)
class Part:
    """The grid of one model: DIS has three numbers for a cell, DISV two and DISU one."""

    name: str
    shape: tuple[int, ...]
    first: int = 0  # the index of its first cell among those of all models

    @property
    def axes(self) -> tuple[str, ...]:
        return _AXES[len(self.shape)]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def extent(self) -> str:
        return f"{' x '.join(map(str, self.shape))} cells ({', '.join(self.axes)})"

    def cell(self, numbers: Sequence[int]) -> int:
        """Return the index of the cell with these numbers, from 1. A ValueError's words follow theirs."""
        if len(numbers) != len(self.shape):
            raise ValueError(f"is not a cell of this grid. Give [{', '.join(self.axes)}]")
        index = 0
        for number, count in zip(numbers, self.shape, strict=True):
            if not 1 <= number <= count:
                raise ValueError(f"is outside the grid of {self.extent}")
            index = index * count + number - 1
        return self.first + index


@dataclass(frozen=True)
class Numbering:
    parts: tuple[Part, ...]

    @staticmethod
    def of(shapes: Sequence[tuple[str, tuple[int, ...]]]) -> "Numbering":
        """From each model's name and shape."""
        firsts = itertools.accumulate((math.prod(shape) for _, shape in shapes), initial=0)
        return Numbering(tuple(Part(*pair, first) for pair, first in zip(shapes, firsts, strict=False)))

    def part(self, name: str | None) -> Part:
        """Return the model of this name in any letter case, or the only one. Raises a ValueError."""
        fitting = [part for part in self.parts if not name or part.name.lower() == name.lower()]
        if len(fitting) == 1:
            return fitting[0]
        problem = f"there is no flow model {name!r}" if name else "the simulation has several flow models"
        if not self.parts[0].name:
            raise ValueError(f"{problem}: only MODFLOW 6 gives its models names")
        raise ValueError(f"{problem}. Name one of {', '.join(part.name for part in self.parts)} as the model")

    def numbers(self, cell: int) -> tuple[Part, tuple[int, ...]]:
        """Return the model that has the cell with this index, and the cell's numbers there, from 1."""
        part = next(part for part in reversed(self.parts) if part.first <= cell)
        return part, tuple(int(index) + 1 for index in np.unravel_index(cell - part.first, part.shape))

    def name(self, cell: int) -> str:
        """Such as "layer 1, row 4, column 2"."""
        part, numbers = self.numbers(cell)
        text = ", ".join(f"{axis} {number}" for axis, number in zip(part.axes, numbers, strict=True))
        return text if len(self.parts) == 1 else f"{text} of {part.name}"
