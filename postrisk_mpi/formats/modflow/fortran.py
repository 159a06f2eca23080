"""Reading text as the Fortran programs do, so that we see the numbers that they see.

They read in three ways: word by word, list-directed (`3*0.5`; the rest of the last line is ignored), and in
columns fixed by a format such as `(10F8.2)`, where blanks are zero and the decimal point may be implied.
"""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError

WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s,]+""", re.ASCII)
_NUMBER = re.compile(r"([+-]?)(\d*)(\.\d*)?(?:[EDQ]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)

_NUMERIC = re.compile(r"[-+.\d]")
_EDIT = re.compile(
    r",*(?:(?P<scale>[+-]?\d+)P|(?P<skip>\d*)X|T(?P<tab>[LR]?)(?P<column>\d+)|(?P<repeat>\d*)"
    r"(?:(?P<mark>[()/])|(?P<kind>E[SN]?|[FGDI])(?P<width>\d+)(?:\.(?P<decimals>\d+)(?:E\d+)?)?)|BN|:)"
)

Span = tuple[int, int]  # of a number within its line

Shape = tuple[int, int, int]  # of an array: layers, rows and columns


def words(line: str) -> list[str]:
    """Split a line at blanks and commas, except within quotation marks."""
    return [word.strip("'\"") for word in WORD.findall(line)]


def first_words(line: str, count: int) -> list[str]:
    """Return exactly `count` words, with "" for those that the line lacks. That reads as the number 0."""
    return (words(line) + [""] * count)[:count]


def word_spans(line: str) -> list[Span]:
    return [match.span() for match in WORD.finditer(line)]


def is_option(line: str) -> bool:
    """Whether a line begins with a word or a comment, or is blank, rather than with a number."""
    return not _NUMERIC.match(first_word(line))


def first_word(line: str) -> str:
    match = WORD.search(line)
    return match[0].upper() if match else ""


def number(text: str, decimals: int = 0, scale: int = 0) -> float:
    """Return the value of one field, with `decimals` implied digits and a P `scale`. Raises ValueError."""
    match = _NUMBER.fullmatch(text.replace(" ", "").replace("\t", ""))
    if match is None:
        return float(text)  # NaN and Infinity
    sign, whole, fraction, exponent = match[1], match[2], match[3], match[4] or match[5]
    power = (int(exponent) if exponent else -scale) - (0 if fraction else decimals)
    return float(f"{sign}0{whole}{fraction or ''}e{power}")


def number_or_nan(text: str) -> float:
    try:
        return number(text)
    except ValueError:
        return math.nan


def columns(line: str, widths: Sequence[int]) -> list[str]:
    """Fields of fixed widths, and last the rest of the line. A comma ends a field early."""
    fields = []
    for width in widths:
        field, comma, _ = line[:width].partition(",")
        fields.append(field)
        line = line[len(field) + len(comma) :]
    return [*fields, line]


def in_columns(line: str, count: int) -> tuple[str, list[Span]]:
    """Return a line with each of its first `count` fields ten columns wide, and the spans of those."""
    *fields, rest = columns(line, (10,) * count)
    return "".join(text.rjust(10) for text in fields) + rest, [(10 * at, 10 * at + 10) for at in range(count)]


def ten_columns(value: float) -> str:
    """As many digits as fit in a field of ten columns."""
    texts = (f"{value:.{digits}G}" for digits in range(9, 0, -1))
    return next(text for text in texts if len(text) <= 10).rjust(10)


@dataclass(frozen=True)
class _Field:
    start: int
    stop: int
    decimals: int
    scale: int


class Lines:
    """A place in a text file. Errors name the user's file and the line last read."""

    def __init__(self, name: str, origin: Path, data: bytes) -> None:
        self.name = name
        self.origin = origin
        self.lines = split_lines(data)
        self.at = 0

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}, line {max(self.at, 1)}: {message}")

    @property
    def last(self) -> str:
        """The line last read."""
        return self.lines[self.at - 1]

    @last.setter
    def last(self, line: str) -> None:
        self.lines[self.at - 1] = line

    def remaining(self) -> Iterator[str]:
        """Read on to the end. The caller may read further lines between two that it is given."""
        while self.at < len(self.lines):
            self.at += 1
            yield self.lines[self.at - 1]

    def line(self, what: str) -> str:
        if self.at == len(self.lines):
            raise self.error(f"the file ends before {what} is complete. Is it cut short?")
        self.at += 1
        return self.lines[self.at - 1]

    def heading(self, what: str) -> str:
        """The first line that is no comment."""
        self.skip_comments()
        return self.line(what)

    def skip_comments(self) -> None:
        while self.at < len(self.lines) and self.lines[self.at].startswith("#"):
            self.at += 1

    def value(self, text: str, what: str, decimals: int = 0, scale: int = 0) -> float:
        try:
            return number(text, decimals, scale)
        except ValueError:
            raise self.error(f"expected a number for {what}, but found {text.strip()[:40]!r}.") from None

    def whole(self, text: str, what: str) -> int:
        value = self.value(text, what)
        if not value.is_integer():
            raise self.error(f"expected a whole number for {what}, but found {text.strip()[:40]!r}.")
        return int(value)

    def first_whole(self, what: str) -> int:
        """Read a line, and return the number in its first ten columns."""
        return self.whole(columns(self.line(what), (10,))[0], what)

    def free(self, count: int, what: str, labels: bool = False) -> Floats:
        """A list-directed read. With `labels`, text may follow the numbers of any line."""
        values: list[float] = []
        while len(values) < count:
            items = self.line(what).replace(",", " ").split()
            try:
                values += [float(item) for item in items]
            except ValueError:
                for position, item in enumerate(items):
                    is_label = item[0] in "#!" or (position and item[0].isalpha())
                    if len(values) >= count or (labels and is_label):
                        break
                    repeat, _, text = item.rpartition("*")
                    values += [self.value(text, what)] * min(self.whole(repeat or "1", what), count)
        return np.array(values[:count])

    def formatted(self, form: str, count: int, what: str) -> Floats:
        """One read with a Fortran format."""
        try:
            records = _records(form, count)
        except ValueError:
            raise self.error(
                f"the format {form.strip()!r} of {what} is not supported. Save the array as (FREE)."
            ) from None
        values = []
        for fields in records:
            line = self.line(what)
            for field, text in zip(fields, _cut(line, fields), strict=True):
                try:
                    if field.scale or (field.decimals and "." not in text):
                        raise ValueError
                    values.append(float(text))
                except ValueError:
                    values.append(self.value(text, what, field.decimals, field.scale))
        return np.array(values)


def split_lines(data: bytes) -> list[str]:
    """Latin-1 maps bytes to characters one to one, so columns stay in place and any text survives."""
    return data.decode("latin-1").removesuffix("\n").split("\n") if data else []


def join_lines(lines: Sequence[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode("latin-1")


def _cut(line: str, fields: tuple[_Field, ...]) -> list[str]:
    if "," not in line:
        return [line[field.start : field.stop] for field in fields]
    texts = []
    shift = 0
    for field in fields:
        text, comma, _ = line[field.start - shift : field.stop - shift].partition(",")
        texts.append(text)
        if comma:
            shift += field.stop - field.start - len(text) - 1
    return texts


@functools.lru_cache(maxsize=64)
def _records(form: str, count: int) -> tuple[tuple[_Field, ...], ...]:
    """The fields of each line that a read of `count` values takes."""
    records: list[list[_Field]] = [[]]
    position = scale = 0
    for edit in _edits(form):
        if edit is None or edit["mark"]:
            records += [[] for _ in range(int(edit["repeat"] or 1) if edit else 1)]
            position = 0
        elif edit["scale"]:
            scale = int(edit["scale"])
        elif edit["skip"] is not None:
            position += int(edit["skip"] or 1)
        elif edit["column"]:
            step = int(edit["column"])
            position = {"": step - 1, "L": max(position - step, 0), "R": position + step}[edit["tab"]]
        elif edit["kind"]:
            implied = (0, 0) if edit["kind"] == "I" else (int(edit["decimals"] or 0), scale)
            for _ in range(min(int(edit["repeat"] or 1), count)):
                records[-1].append(_Field(position, position + int(edit["width"]), *implied))
                position += int(edit["width"])
                count -= 1
            if not count:
                break
    return tuple(map(tuple, records))


def _edits(form: str) -> Iterator[re.Match[str] | None]:
    """A format's edits without end. When they run out, a line ends (None) and the last group starts again."""
    text = form.upper().replace(" ", "")
    at = 0
    groups: list[list[re.Match[str]]] = []
    repeats: list[int] = []
    again = 0
    while True:
        edit = _EDIT.match(text, at)
        if edit is None or not (groups or edit["mark"] == "("):
            raise ValueError(form)
        at = edit.end()
        if edit["mark"] == "(":
            again = len(groups[0]) if len(groups) == 1 else again
            groups.append([])
            repeats.append(min(int(edit["repeat"] or 1), 100_000))
        elif edit["mark"] != ")":
            groups[-1].append(edit)
        elif len(groups) > 1:
            inner = groups.pop() * repeats.pop()
            groups[-1] += inner
        else:
            break
    if not any(edit["kind"] and int(edit["repeat"] or 1) for edit in groups[0][again:]):
        raise ValueError(form)
    yield from groups[0]
    while True:
        yield None
        yield from groups[0][again:]
