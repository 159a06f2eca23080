"""PEST instruction files, as in section 2.4 of the PEST++ manual.

Instructions move a cursor through a model's output, forwards only, and read numbers on the way. As in PEST++,
a comma ends a number that is read, `w` stops at blanks only, and what `!dum!` skips need not be a number.
Where PEST++ would fail because only comma-separated values are left on the line, `w` stops at the commas.
If a marker is not on its line before anything has been read, the instruction line starts again from there.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.matrices import BARE_EXPONENT
from postrisk_mpi.formats.pest.names import folded_bytewise

DUMMY = "dum"

_READS = ("free", "fixed", "semifixed")
_BLANKS_OR_COMMAS = re.compile(r"[ \t,]+")
_ENDS_IN_CSV = re.compile(r"^\s*\S*\s*$|\s[-+.,\deEdD]+\s*$")  # one word, or a last word of numbers
_ITEM = re.compile(
    r"l(?P<advance>\d{1,20})|t(?P<tab>\d{1,20})|(?P<whitespace>w)|!(?P<free>[^!]+)!"
    r"|(?:\[(?P<fixed>[^\]]+)\]|\((?P<semifixed>[^)]+)\))(\d{1,20}):(\d{1,20})"
)


@dataclass(frozen=True)
class Item:
    kind: Literal["marker", "advance", "tab", "whitespace", "free", "fixed", "semifixed"]
    line: int  # of the instruction file
    text: str = ""  # a marker, or an observation's name, folded
    first: int = 0  # lines to advance, or a column counted from 1
    last: int = 0


@dataclass(frozen=True)
class Instructions:
    path: Path
    target: Path  # the model's file that they read
    rows: tuple[tuple[Item, ...], ...]  # each is for one line of the output
    delimiters: str = ""  # further characters that count as blanks

    def observations(self) -> Iterator[Item]:
        return (item for row in self.rows for item in row if item.kind in _READS and item.text != DUMMY)

    def read(self, output: Iterable[str]) -> dict[str, float]:
        """Return the observations in the lines of the model's file. A ValueError says which is not there."""
        cursor = _Cursor(iter(output), self.delimiters)
        values = {}
        for row in self.rows:
            try:
                for item, word in cursor.follow(row):
                    if item.text != DUMMY:
                        values[item.text] = _number(word)
            except ValueError as error:
                raise ValueError(
                    f"{self.path}, line {cursor.item.line}: {error}, at line {cursor.number} of "
                    f"{self.target}:\n{cursor.line[:200]}"
                ) from None
        return values


def parse_instructions(text: str, path: Path, target: Path, delimiters: str = "") -> Instructions:
    """Return the instructions whose text has been read from `path` with one character for each byte."""
    first, *lines = text.split("\n")
    if not (header := re.fullmatch(r"\s*[pj]if\s+([^\w\s!\[\]():&]|_)\s*", first, re.IGNORECASE)):
        raise InputError(
            f"{path}, line 1: an instruction file begins with pif and its delimiter, such as `pif ~`."
        )
    rows: list[list[Item]] = []
    for number, line in enumerate(lines, 2):
        continued = line.lstrip().startswith("&") and bool(rows)
        try:
            items = list(_items(line.lstrip().removeprefix("&") if continued else line, header[1], number))
            if items and not continued and items[0].kind not in ("marker", "advance"):
                raise ValueError("a line must begin with a marker, a line advance such as l1, or &")
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
        if continued:
            rows[-1] += items
        elif items:
            rows.append(items)
    return Instructions(path, target, tuple(map(tuple, rows)), delimiters)


def by_observation(files: Iterable[Instructions]) -> dict[str, Instructions]:
    """Return for each observation the file that reads it."""
    readers = {}
    for file in files:
        for item in file.observations():
            if item.text in readers:
                remedy = "Rename one, or skip it with !dum!."
                raise InputError(f"{file.path}, line {item.line}: {item.text!r} is read twice. {remedy}")
            readers[item.text] = file
    return readers


def _items(line: str, delimiter: str, number: int) -> Iterator[Item]:
    parts = line.split(delimiter)
    if len(parts) % 2 == 0 or "" in parts[1::2]:
        raise ValueError(f"each {delimiter} must have a partner on its line, with a marker between them")
    for index, part in enumerate(parts):
        if index % 2:
            yield Item("marker", number, part)
            continue
        for word in folded_bytewise(part).split():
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
        value = float(BARE_EXPONENT.sub("e", word.strip().lower().replace("d", "e").replace("_", "?")))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{word[:40]!r} is not a number")
    return value


class _Cursor:
    """`column` counts the characters of `line` that have been passed. A ValueError says what is not there."""

    def __init__(self, lines: Iterator[str], delimiters: str) -> None:
        self._lines = lines
        self._separators = f" \t,{delimiters}"
        self._word = re.compile(f"[^{re.escape(self._separators)}]+")
        self._blanks = re.compile(f"[ \t{re.escape(delimiters)}]+")
        self.item = Item("advance", 1)  # the one being carried out
        self._sought: Item | None = None  # the marker for which lines are being passed over
        self.line = ""
        self.number = 0
        self.column = 0

    def follow(self, row: tuple[Item, ...]) -> Iterator[tuple[Item, str]]:
        """Carry out one line of instructions, and yield each item that reads with the text that it reads."""
        first_read = next((index for index, item in enumerate(row) if item.kind in _READS), len(row))
        self._sought = row[0] if row[0].kind == "marker" else None
        while not self._lead(row[:first_read]):
            if self.item is not row[0]:
                self._sought = self.item
        self._sought = None
        for item, following in itertools.zip_longest(row[first_read:], row[first_read + 1 :]):
            self.item = item
            if item.kind in _READS:
                start, self.column = self._span(item, following)
                yield item, self.line[start : self.column]
            elif not self._move(item):
                raise ValueError(f"the marker {item.text!r} is not on the line")

    def _lead(self, items: tuple[Item, ...]) -> bool:
        """Try the items before the first that reads. False, if a marker is not on its line."""
        self.item = items[0]
        if items[0].kind == "marker":
            self._advance()
        return all(map(self._move, items))

    def _move(self, item: Item) -> bool:
        """Carry out an item that reads nothing. False, if it is a marker that is not on the line."""
        self.item = item
        if item.kind == "marker":
            if (start := self.line.find(item.text, self.column)) < 0:
                return False
            self.column = start + len(item.text)
        elif item.kind == "advance":
            for _ in range(item.first):
                self._advance()
        elif item.kind == "whitespace":
            gap = self._blanks.search(self.line, self.column)
            if (gap is None or gap.end() == len(self.line)) and _ENDS_IN_CSV.search(self.line):
                gap = _BLANKS_OR_COMMAS.search(self.line, self.column)
            if gap is None or gap.end() == len(self.line):
                raise ValueError("w finds nothing more on the line")
            self.column = gap.end()
        else:
            if not self.column <= item.first <= len(self.line):
                raise ValueError(f"t{item.first} is behind the cursor or beyond the line")
            self.column = item.first
        return True

    def _span(self, item: Item, following: Item | None) -> tuple[int, int]:
        """Return where the number that an item reads begins and ends on the line."""
        if item.kind == "fixed":
            return item.first - 1, item.last
        word = self._word.search(self.line, self.column if item.kind == "free" else item.first - 1)
        if word is None or (item.kind == "semifixed" and word.start() >= item.last):
            raise ValueError(f"there is no number for {item.text}")
        start, end = word.span()
        if item.kind == "semifixed":
            start = max(self.line.rfind(blank, 0, start) for blank in self._separators) + 1
        elif following is not None and following.kind == "marker":
            marker = self.line.find(following.text, start + 1, end + len(following.text))
            end = end if marker < 0 else marker
        return start, end

    def _advance(self) -> None:
        if (line := next(self._lines, None)) is None:
            if self._sought is None:
                raise ValueError("the file ends too soon")
            raise ValueError(f"the marker {self._sought.text!r} is not found")
        self.line = line.rstrip("\r\n")
        self.number += 1
        self.column = 0
