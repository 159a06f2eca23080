"""The sections and options of a PEST control file, as in chapter 4 of the PEST++ manual.

A line that begins with * opens a section, one that begins with ++ holds options, and # begins a comment. In
version 2 the options are the lines of "* control data keyword", and a section whose name ends in "external"
lists files that hold its table.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import to_number
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest import vocabulary
from postrisk_mpi.formats.text import read_text

MAX_BYTES = 1_000_000_000

# A name may have an index, as in absparmax(1)(5.0).
_OPTION = re.compile(r"[+\s,]*(\w+)\s*(?:\(\d+\)\s*(?=\())?\(((?:[^()]|\([^()]*\))*)\)")
_WORD = re.compile(r"\"([^\"]*)\"|'([^']*)'|([^\s,]+)")
_COMMENT = re.compile(r"(^|\s)#.*")
_DRIVE = re.compile(r"[A-Za-z]:[\\/]|\\\\")


class Line(NamedTuple):
    number: int
    text: str  # without its comment

    @property
    def words(self) -> list[str]:
        """The items between blanks or commas. A name with spaces stands in quotation marks."""
        return ["".join(groups) for groups in _WORD.findall(self.text)]


class ControlSection(NamedTuple):
    number: int  # of the line that opens it
    external: bool
    lines: list[Line]


@dataclass(frozen=True)
class ControlFile:
    path: Path
    lines: list[str]  # as written
    sections: dict[str, ControlSection]  # by name, without "external"
    options: dict[str, Line]  # by name; the text is the value

    def place(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.place(line)}: {message}")

    def _control_words(self, row: int) -> list[str]:
        """Return the words, in lower case, of a line of the classic control data; none if it is not there."""
        lines = self.sections["control data"].lines if "control data" in self.sections else []
        return [word.lower() for line in lines[row : row + 1] for word in line.words]

    @property
    def mode(self) -> str:
        """PESTMODE, in lower case."""
        option = self.options.get("pestmode")
        return option.text.lower() if option else "".join(self._control_words(0)[1:2])

    @property
    def is_double(self) -> bool:
        """Whether PRECIS is double."""
        option = self.options.get("precis")
        return (option is not None and option.text.lower() == "double") or "double" in self._control_words(2)

    def required(self, name: str) -> ControlSection:
        if name not in self.sections:
            raise self.error(len(self.lines), f'the file ends without a section "* {name}". Add it.')
        if not (section := self.sections[name]).lines:
            raise self.error(section.number, f'the section "* {name}" is empty. Fill it in.')
        return section

    def count(self, row: int, column: int, name: str) -> tuple[int, int] | None:
        """Return a whole number of the classic control data and its line; None if the file has keywords."""
        if (section := self.sections.get("control data")) is None:
            return None
        line = section.lines[min(row, len(section.lines) - 1)] if section.lines else Line(section.number, "")
        word = "".join(self._control_words(row)[column : column + 1])
        if not re.fullmatch(r"[+-]?0{0,99}\d{1,9}", word, re.ASCII):
            raise self.error(
                line.number,
                f"{name} must be a whole number, as item {column + 1} on line {row + 1} of the control data.",
            )
        return int(word), line.number

    def switch(self, name: str, default: bool) -> bool:
        if (option := self.options.get(name)) is None:
            return default
        if (word := option.text.lower().strip(".")) not in ("true", "t", "1", "false", "f", "0"):
            raise self.error(option.number, f"{name} is {option.text[:40]!r}. Write true or false.")
        return word in ("true", "t", "1")

    def positive(self, name: str, default: float) -> float:
        if (option := self.options.get(name)) is None:
            return default
        if (number := number_or_nan(option.text)) > 0.0:
            return number
        raise self.error(option.number, f"{name} is {option.text[:40]!r}. Give a number above zero.")

    def place_of(self, name: str) -> Path:
        """Return where a file that the control file names is, or will be."""
        return place_from(self.path.parent, name)

    def existing(self, name: str, line: int) -> Path:
        if not (path := self.place_of(name)).is_file():
            raise self.error(line, f"there is no file {path}. Paths start from the control file's folder.")
        return path


def number_or_nan(text: str) -> float:
    try:
        return to_number(text)
    except ValueError:
        return math.nan


def place_from(folder: Path, name: str) -> Path:
    """Return a file's path. One with a drive is from another machine: its longest tail that fits is taken."""
    if not _DRIVE.match(name):
        return resolve(folder, name.replace("\\", "/"))
    parts = re.split(r"[\\/]+", name)[1:]
    tails = [resolve(folder, "/".join(parts[first:])) for first in range(len(parts))]
    return next((path for path in tails if path.parent.is_dir()), tails[-1])


def filled_lines(texts: list[str]) -> list[Line]:
    """Return the lines that hold more than a comment."""
    lines = (Line(number, _COMMENT.sub("", text).strip()) for number, text in enumerate(texts, 1))
    return [line for line in lines if line.text]


def read_control(path: Path) -> ControlFile:
    control = ControlFile(path, read_text(path, MAX_BYTES).rstrip("\n").split("\n"), {}, {})
    lines = filled_lines(control.lines)
    if not lines or not re.match(r"pcf\b", lines[0].text, re.IGNORECASE):
        raise control.error(
            lines[0].number if lines else 1, "a control file begins with pcf. Name the project's .pst file."
        )
    name = None
    for line in lines[1:]:
        if line.text.startswith("*"):
            name = _open_section(control, line)
        elif line.text.startswith("++") and (name != "control data keyword" or line.text.endswith(")")):
            _add_options(control, line)
        elif name == "control data keyword":
            key, *value = line.text.lstrip("+ ").split(None, 1) or [""]
            key = re.sub(r"\(\d+\)$", "", key)
            _add_option(control, key, Line(line.number, "".join(value)))
        elif name is None:
            raise control.error(line.number, 'this is in no section. Put "* control data" above it.')
        else:
            control.sections[name].lines.append(line)
    return control


def _open_section(control: ControlFile, line: Line) -> str:
    name = " ".join(line.text.strip("*").lower().split())
    external = name.endswith(" external")
    name = name.removesuffix(" external")
    if name in control.sections:
        first = control.sections[name].number
        raise control.error(line.number, f'"* {name}" also stands on line {first}. Join the two sections.')
    control.sections[name] = ControlSection(line.number, external, [])
    return name


def _add_options(control: ControlFile, line: Line) -> None:
    text = line.text.partition("#")[0]
    remark = _OPTION.sub("", text).strip("+ \t")
    if remark and (re.search(r"[()]|\+\+", remark) or not _OPTION.match(text)):
        raise control.error(line.number, "write each option as ++name(value), with both brackets.")
    for key, value in _OPTION.findall(text):
        _add_option(control, key, Line(line.number, value))


def _add_option(control: ControlFile, key: str, value: Line) -> None:
    key = vocabulary.usual_name(key)
    text = re.sub("[\"']", "", value.text).strip()
    earlier = control.options.get(key)
    if earlier and earlier.text.lower() != text.lower() and not vocabulary.is_harmless(key):
        raise control.error(value.number, f"{key} is also set on line {earlier.number}. Delete one.")
    if text:
        control.options[key] = Line(value.number, text)
