"""PEST template files, as in section 2.3 of the PEST++ manual.

The first line is `ptf` and a delimiter. Elsewhere a parameter's name between two delimiters marks a space, of
that width, for its value. A parameter with several spaces is written alike in all, to fit the narrowest.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.names import folded_bytewise

TOLERANCE = 5e-3  # the relative error of three significant digits


@dataclass(frozen=True)
class Space:
    name: str  # folded
    width: int
    path: Path  # of the template
    line: int

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")


@dataclass(frozen=True)
class Template:
    path: Path
    target: Path  # the model's file that it writes
    pieces: tuple[str, ...]  # the text before, between and after the spaces, with one character a byte
    spaces: tuple[Space, ...]

    def fill(self, numbers: Mapping[str, str], zeros: bool = False) -> str:
        """Return the model's file with these numbers, by name. With `zeros`, no blanks fill a space.

        Nor do they after a sign: PEST++ fills a space with digits, so templates may put one before it.
        """
        filled = (
            numbers[space.name].zfill(space.width)
            if zeros or before.endswith(("-", "+"))
            else numbers[space.name].rjust(space.width)
            for before, space in zip(self.pieces, self.spaces, strict=False)
        )
        return self.pieces[0] + "".join(map(str.__add__, filled, self.pieces[1:]))


def parse_template(text: str, path: Path, target: Path) -> Template:
    """Return the template whose text has been read from `path` with one character for each byte."""
    first, _, body = text.partition("\n")
    if not (header := re.fullmatch(r"\s*[pj]tf\s+([^\w\s])\s*", first, re.IGNORECASE)):
        raise InputError(f"{path}, line 1: a template begins with ptf and its delimiter, such as `ptf ~`.")
    parts = body.split(header[1])
    spaces = []
    line = 2
    for index in range(1, len(parts), 2):
        line += parts[index - 1].count("\n")
        if "\n" in parts[index] or index == len(parts) - 1 or not parts[index].strip():
            raise InputError(
                f"{path}, line {line}: each {header[1]} must have a partner on its line, with a parameter's "
                "name between them. If the model's own text has that character, choose another delimiter."
            )
        spaces.append(Space(folded_bytewise(parts[index]), len(parts[index]) + 2, path, line))
    return Template(path, target, tuple(parts[::2]), tuple(spaces))


def narrowest(templates: Sequence[Template]) -> dict[str, Space]:
    """Return for each name the space that decides how its value is written."""
    spaces = [space for template in templates for space in template.spaces]
    return {space.name: space for space in sorted(spaces, key=lambda space: -space.width)}


def fit(value: float, width: int, decimal: bool = False) -> str | None:
    """Return the most exact form of at most `width` characters; None if it has under three digits.

    It always has a decimal point, without which a Fortran format would put one where it likes. With
    `decimal`, it has no exponent.
    """
    if not math.isfinite(value):
        return None
    exact = np.format_float_positional(value, trim="0") if decimal else repr(float(value))
    if len(exact) <= width and "." in exact:
        return exact
    room = width - (value < 0.0)
    fixed = _fixed(value, width, room, width if decimal else 20)
    scientific = None if decimal else _scientific(value, width, room)
    closer = not fixed or (scientific and abs(float(scientific) - value) < abs(float(fixed) - value))
    best = scientific if closer else fixed
    return best if best and abs(float(best) - value) <= TOLERANCE * abs(value) else None


def _fixed(value: float, width: int, room: int, most_digits: int) -> str | None:
    whole = len(str(int(abs(value)))) if abs(value) >= 1.0 else 0
    for digits in range(min(room - 1 - whole, most_digits), -1, -1):
        text = f"{value:#.{digits}f}"
        if len(text) > width and digits and text.lstrip("-").startswith("0."):
            text = text.replace("0.", ".", 1)
        if len(text) <= width:
            return text
    return None


def _scientific(value: float, width: int, room: int) -> str | None:
    for digits in range(min(room - len("1.e1"), 16), -1, -1):
        mantissa, _, exponent = f"{value:#.{digits}e}".partition("e")
        if len(text := f"{mantissa}e{int(exponent)}") <= width:
            return text
    return None
