"""The name files of MODFLOW-2005, NWT and MT3D: a type, a unit number and a file on each line.

Where a type or a unit is listed twice, the programs open both files and use the last.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass

from postrisk_mpi.formats.modflow.bundle import Edit, Stage
from postrisk_mpi.formats.modflow.fortran import Lines, first_word, words

_LISTING_UNITS = (5, 6)  # the programs keep these for the keyboard and the screen
_NAMING_FILES = ("HSS", "RCT", "TOB", "MNW1")  # packages that name files other than by OPEN/CLOSE
_OPEN_CLOSE = re.compile(rb"open/close", re.IGNORECASE)
_ARRAY_LINE = re.compile(r"[-+.,*\d\sEDed]*")


@dataclass(frozen=True)
class Entry:
    kind: str
    unit: int
    name: str  # of the copy
    line: int  # from 0


class NameFile:
    """Copies in a name file and the packages in it. Entries of the `links` types are left to the caller."""

    def __init__(self, stage: Stage, source: Lines, links: tuple[str, ...] = ()) -> None:
        self.stage = stage
        self.name = source.name
        self.entries: list[Entry] = []
        self._units = {unit for _, unit, _ in entries(source)}
        for kind, unit, _ in entries(source):
            if kind == "LIST":
                name = stage.output(source, 2)
                if unit in _LISTING_UNITS:
                    unit = self.free_unit()
                    source.last = f"LIST {unit} {name}"
            elif kind.startswith("DATA") or kind in links:
                continue
            else:
                name = stage.take(source, 2)
                self._follow(name, kind)
            self.entries.append(Entry(kind, unit, name, source.at - 1))
        self._opened = set(stage.inputs.values())
        for kind, unit, rest in entries(source):
            if kind.startswith("DATA"):
                self.entries.append(Entry(kind, unit, self._data(source, kind, unit, rest), source.at - 1))
        stage.save(source)
        for entry in self.entries:
            if not entry.kind.startswith("DATA") and (last := self.need(entry.kind)) is not entry:
                logging.getLogger("postrisk").warning(
                    f"{source.origin} lists {entry.kind} twice. The program uses line {last.line + 1} and "
                    f"ignores line {entry.line + 1}, and so does postrisk."
                )

    def all(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind in kinds]

    def get(self, *kinds: str) -> Entry | None:
        """The entry of these types that the program uses."""
        return next(reversed(self.all(*kinds)), None)

    def need(self, *kinds: str) -> Entry:
        if entry := self.get(*kinds):
            return entry
        raise self.stage.bundle.open(self.name).error(
            f"this name file lists no {' or '.join(kinds)} file. Is it the right one?"
        )

    def on_unit(self, unit: int) -> Entry | None:
        on_unit = (entry for entry in self.entries if entry.unit == unit)
        return max(on_unit, key=lambda entry: entry.line, default=None)

    def free_unit(self) -> int:
        unit = next(unit for unit in range(961, 100_000) if unit not in self._units)
        self._units.add(unit)
        return unit

    def spare_units(self, count: int) -> list[int]:
        """Units above all that are in use, and above any that `free_unit` will give. They stay spare."""
        first = max(*self._units, 20_000) + 1
        return list(range(first, first + count))

    def placing(self, old: Entry | None, line: str) -> Edit:
        """An edit that puts a line in the place of an entry, or at the end for None."""
        end = len(self.stage.bundle.open(self.name).lines)
        return Edit(self.name, old.line if old else end, old.line + 1 if old else end, (line,))

    def _data(self, source: Lines, kind: str, unit: int, rest: list[str]) -> str:
        """DATA files are inputs or outputs, and the name file need not say which."""
        status = rest[1].upper() if len(rest) > 1 else ""
        binary = "BINARY" in kind
        if status == "OLD":
            return self._own_copy(source, self.stage.take(source, 2, binary))
        read = self._is_read(unit, binary)
        if status == "REPLACE" or (binary and not read):
            return self.stage.output(source, 2)
        if not read and not self.stage.find(rest[0]):
            return self.stage.output(source, 2)
        name = self.stage.take_if_there(source, 2, binary)
        if name and not read:
            self.stage.bundle.doubtful.add(name)
        elif name:
            name = self._own_copy(source, name)
        return name or self.stage.output(source, 2)

    def _own_copy(self, source: Lines, name: str) -> str:
        """Give a unit its own copy of a file that is also open on another unit, or read by OPEN/CLOSE.

        Each reader keeps its own place in the file, and the uncertain array is cut out of one copy only.
        """
        if name not in self._opened:
            self._opened.add(name)
            return name
        return self.stage.point(source, 2, self.stage.bundle.duplicate(name))

    def _is_read(self, unit: int, binary: bool) -> bool:
        """Whether a control record in some package names the unit."""
        records = [rb"[ \t]*external[ \t,]+-?%d\b" % unit]
        if binary:
            records += [rb"[ \t]*-%d[ \t,]" % unit, b"%10d" % -unit]
        pattern = rb"\n(?:%b)" % b"|".join(records)
        files = self.stage.bundle.files
        packages = (files[e.name] for e in self.entries if e.name in files and not e.kind.startswith("DATA"))
        return any(re.search(pattern, data, re.IGNORECASE) for data in packages)

    def _follow(self, name: str, kind: str) -> None:
        """Follow the file names within a package."""
        if kind not in _NAMING_FILES and not _OPEN_CLOSE.search(self.stage.bundle.files[name]):
            return
        source = self.stage.bundle.open(name)
        records = 0
        for line in source.remaining():
            first = first_word(line)
            if not first or first.startswith("#"):
                continue
            records += 1
            if first == "OPEN/CLOSE":
                self.stage.take_if_there(source, 1, "(BINARY)" in line.upper())
            elif kind == "HSS" and not re.fullmatch(r"[-+.\dED]+", first):
                self.stage.take_if_there(source, 0)  # the definition of a source
            elif kind == "RCT" and not _ARRAY_LINE.fullmatch(line):
                self._take_line(source)  # the file of a kinetic reaction (IREACTION = 2)
            elif kind == "TOB" and records == 2:
                self.stage.output(source, 0)  # the root of its outputs' names
            elif kind == "MNW1":
                source.last = re.sub(r"(?i)\b(FILE:|PREFIX:)\s*\S*[\\/]", r"\1", line)
        self.stage.save(source)

    def _take_line(self, source: Lines) -> None:
        """Copy in the file whose name is the whole line last read, blanks and all, if there is one."""
        if path := self.stage.find(source.last.strip()):
            source.last = self.stage.local(self.stage.add(path))


def entries(source: Lines) -> Iterator[tuple[str, int, list[str]]]:
    """The type, the unit and the remaining words of each entry, with `source` at its line."""
    source.at = 0
    for fields in map(words, source.remaining()):
        if fields and not fields[0].startswith("#"):
            if len(fields) < 3 or not re.fullmatch(r"[+-]?\d+", fields[1]):
                raise source.error(
                    "expected a file type, a unit number and a file name. Is this a name file?"
                )
            yield fields[0].upper(), int(fields[1]), fields[2:]
