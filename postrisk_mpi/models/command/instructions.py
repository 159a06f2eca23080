"""PEST instruction files, as in section 2.4 of the PEST++ manual.

Instructions move a cursor through a model's output, forwards only, and read numbers on the way. As in PEST++,
a comma ends a number that is read, `w` stops at blanks only, and what `!dum!` skips need not be a number.
Where PEST++ would fail because only comma-separated values are left on the line, `w` stops at the commas.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.failures import RunFailed

DUMMY = "dum"

_WORD = re.compile(r"[^ \t,]+")
_BLANKS = re.compile(r"[ \t]+")
_BLANKS_OR_COMMAS = re.compile(r"[ \t,]+")
_ENDS_IN_CSV = re.compile(r"^\s*\S*\s*$|\s[-+.,\deEdD]+\s*$")  # one word, or a last word of numbers
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}$)")  # Fortran writes 1e-100 as 0.1-099
_ITEM = re.compile(
    r"l(?P<advance>\d{1,9})|t(?P<tab>\d{1,9})|(?P<whitespace>w)|!(?P<free>[^!]+)!"
    r"|(?:\[(?P<fixed>[^\]]+)\]|\((?P<semifixed>[^)]+)\))(\d{1,9}):(\d{1,9})"
)


@dataclass(frozen=True)
class Item:
    kind: Literal["marker", "advance", "tab", "whitespace", "free", "fixed", "semifixed"]
    line: int  # of the instruction file
    text: str = ""  # a marker, or an observation's name in lower case
    first: int = 0  # lines to advance, or a column counted from 1
    last: int = 0


@dataclass(frozen=True)
class Instructions:
    path: Path
    rows: tuple[tuple[Item, ...], ...]  # each is for one line of the output

    def observations(self) -> Iterator[Item]:
        reads = ("free", "fixed", "semifixed")
        return (item for row in self.rows for item in row if item.kind in reads and item.text != DUMMY)

    def read(self, output: Iterable[str], name: str) -> dict[str, float]:
        """The observations in the lines of the output file `name`. Raises RunFailed if one cannot be read."""
        cursor, values = _Cursor(iter(output)), {}
        for row in self.rows:
            item = row[0]
            try:
                for index in range(cursor.begin(row), len(row)):
                    item = row[index]
                    word = cursor.apply(item, row[index + 1] if index + 1 < len(row) else None)
                    if word is not None and item.text != DUMMY:
                        values[item.text] = _number(word)
            except ValueError as error:
                raise RunFailed(
                    f"cannot read {name}",
                    f"{self.path}, line {item.line}: {error}, at line {cursor.number} of {name}:\n"
                    f"{cursor.line[:200]}",
                ) from None
        return values


def parse_instructions(text: str, path: Path) -> Instructions:
    first, *lines = text.split("\n")
    if not (header := re.fullmatch(r"\s*[pj]if\s+([^\w\s!\[\]():&]|_)\s*", first, re.IGNORECASE)):
        raise InputError(
            f"{path}, line 1: an instruction file begins with pif and its delimiter, such as `pif ~`."
        )
    rows: list[list[Item]] = []
    for number, line in enumerate(lines, 2):
        continued = line.lstrip().startswith("&") and bool(rows)
        try:
            items = list(_items(line.lstrip()[continued:], header[1], number))
            if items and not continued and items[0].kind not in ("marker", "advance"):
                raise ValueError("a line must begin with a marker, a line advance such as l1, or &")
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
        if continued:
            rows[-1] += items
        elif items:
            rows.append(items)
    return Instructions(path, tuple(map(tuple, rows)))


def _items(line: str, delimiter: str, number: int) -> Iterator[Item]:
    parts = line.split(delimiter)
    if len(parts) % 2 == 0 or "" in parts[1::2]:
        raise ValueError(f"each {delimiter} must have a partner on its line, with a marker between them")
    for index, part in enumerate(parts):
        if index % 2:
            yield Item("marker", number, part)
            continue
        for word in part.lower().split():
            if not (match := _ITEM.fullmatch(word)):
                raise ValueError(
                    f"{word[:40]!r} is not an instruction. Use lN, tN, w, !name!, [name]N:M, (name)N:M or a "
                    f"marker between two {delimiter}"
                )
            kind, text = next(pair for pair in match.groupdict().items() if pair[1])
            first, last = (int(text),) * 2 if kind in ("advance", "tab") else (1, 1)
            if kind in ("fixed", "semifixed"):
                first, last = map(int, match.groups()[-2:])
            if not 0 < first <= last:
                raise ValueError(f"in {word!r}, count from 1 and give the lower number first")
            yield Item(kind, number, text, first, last)  # type: ignore[arg-type]


def _number(word: str) -> float:
    try:
        value = float(_BARE_EXPONENT.sub("e", word.strip().lower().replace("d", "e").replace("_", "?")))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{word[:40]!r} is not a number")
    return value


class _Cursor:
    """`column` counts the characters of `line` that have been passed. A ValueError says what is not there."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self.line, self.number, self.column = "", 0, 0

    def begin(self, row: tuple[Item, ...]) -> int:
        """Go to the next line that has all of the markers that lead the row, and return their number."""
        count = next((index for index, item in enumerate(row) if item.kind != "marker"), len(row))
        while count:
            self._advance(f"the marker {' then '.join(repr(item.text) for item in row[:count])} is not found")
            if all(self._pass(item.text) for item in row[:count]):
                break
        return count

    def apply(self, item: Item, following: Item | None) -> str | None:
        """Carry out an item, and return the text that it reads, if any."""
        if item.kind == "advance":
            for _ in range(item.first):
                self._advance("the file ends too soon")
        elif item.kind == "marker":
            if not self._pass(item.text):
                raise ValueError(f"the marker {item.text!r} is not on the line")
        elif item.kind == "whitespace":
            gap = _BLANKS.search(self.line, self.column)
            if (gap is None or gap.end() == len(self.line)) and _ENDS_IN_CSV.search(self.line):
                gap = _BLANKS_OR_COMMAS.search(self.line, self.column)
            if gap is None or gap.end() == len(self.line):
                raise ValueError("w finds nothing more on the line")
            self.column = gap.end()
        elif item.kind == "tab":
            if not self.column <= item.first <= len(self.line):
                raise ValueError(f"t{item.first} is behind the cursor or beyond the line")
            self.column = item.first
        else:
            start, self.column = self._span(item, following)
            return self.line[start : self.column]
        return None

    def _span(self, item: Item, following: Item | None) -> tuple[int, int]:
        if item.kind == "fixed":
            return item.first - 1, item.last
        word = _WORD.search(self.line, self.column if item.kind == "free" else item.first - 1)
        if word is None or (item.kind == "semifixed" and word.start() >= item.last):
            raise ValueError(f"there is no number for {item.text}")
        start, end = word.span()
        if item.kind == "semifixed":
            start = max(self.line.rfind(blank, 0, start) for blank in " \t,") + 1
        elif following is not None and following.kind == "marker":
            marker = self.line.find(following.text, start + 1, end + len(following.text))
            end = end if marker < 0 else marker
        return start, end

    def _advance(self, complaint: str) -> None:
        if (line := next(self._lines, None)) is None:
            raise ValueError(complaint)
        self.line, self.number, self.column = line.rstrip("\r\n"), self.number + 1, 0

    def _pass(self, marker: str) -> bool:
        found = self.line.find(marker, self.column)
        if found >= 0:
            self.column = found + len(marker)
        return found >= 0
