"""A copy of a model's input files, in memory, that runs in one folder on Linux.

Files are found by following the names in the model, as Windows would: in any letter case and with either
slash. Each gets a plain name in one flat folder, and the only changes to its text are those names and the
line ends. Outputs get plain names too, so nothing is written outside that folder, and old outputs are never
copied in.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.fortran import WORD, Lines, join_lines, split_lines
from postrisk_mpi.formats.text import ENCODINGS, decode

Files = dict[str, bytes]  # contents by name, relative to the folder of the run

_NAME_LENGTH = 48  # MT3D keeps 50 characters of some names


@dataclass(frozen=True)
class Edit:
    """Lines that take the place of lines `start` to `stop` of a file; bytes, if the file is `binary`."""

    file: str
    start: int
    stop: int
    lines: tuple[str, ...] = ()
    binary: bool = False


@dataclass(frozen=True)
class Patch:
    """Changes to a bundle: edits, which must not overlap; whole files; and last, rewrites of files."""

    edits: Sequence[Edit] = ()
    files: Files = field(default_factory=dict)
    rewrites: Mapping[str, Callable[[bytes], bytes]] = field(default_factory=dict)


@dataclass
class Bundle:
    """The copies of all the files of a flow model and its transport model."""

    files: Files = field(default_factory=dict)
    origins: dict[str, Path] = field(default_factory=dict)  # the user's file behind each
    doubtful: set[str] = field(default_factory=set)  # files that may be old outputs; only a run tells
    missing: list[str] = field(default_factory=list)  # files that are named, but perhaps never read
    notes: list[str] = field(default_factory=list)  # for the user, on how the copy differs
    corrections: set[str] = field(default_factory=set)  # see `Context.corrections`
    _taken: set[str] = field(default_factory=set)

    def fresh(self, wish: str, prefix: str = "") -> str:
        """A plain name that is not in use, in any letter case."""
        stem, suffix = os.path.splitext(re.sub(r"[^A-Za-z0-9_.+-]", "_", wish).lstrip(".-") or "file")
        suffix = suffix[:12]
        name = prefix + stem[: _NAME_LENGTH - len(suffix)] + suffix
        count = 1
        while name.lower() in self._taken:
            count += 1
            name = f"{prefix}{stem[: _NAME_LENGTH - len(suffix) - 5]}_{count}{suffix}"
        self._taken.add(name.lower())
        return name

    def open(self, name: str) -> Lines:
        return Lines(name, self.origins.get(name, Path(name)), self.files[name])

    def patched(self, *patches: Patch) -> Files:
        """All the files, with these changes. The bundle stays as it is."""
        edits = [edit for patch in patches for edit in patch.edits]
        changed = self.files | {name: data for patch in patches for name, data in patch.files.items()}
        for name in dict.fromkeys(edit.file for edit in edits):
            backwards = [edit for edit in edits if edit.file == name]
            backwards.sort(key=lambda edit: (-edit.start, -edit.stop))
            data = self.files[name]
            if backwards[0].binary:
                for edit in backwards:
                    data = data[: edit.start] + data[edit.stop :]
            else:
                lines = split_lines(data)
                for edit in backwards:
                    lines[edit.start : edit.stop] = edit.lines
                data = join_lines(lines)
            changed[name] = data
        for name, rewrite in (item for patch in patches for item in patch.rewrites.items()):
            changed[name] = rewrite(changed[name])
        return changed

    def duplicate(self, name: str) -> str:
        """Copy a file under a new name, and return that."""
        copy = self.fresh(name)
        self.files[copy] = self.files[name]
        self.origins[copy] = self.origins[name]
        return copy

    def forget(self, name: str) -> None:
        del self.files[name], self.origins[name]


class Stage:
    """The files of one program. Names in them count from `folders`; the copies' names begin with `prefix`."""

    def __init__(
        self, bundle: Bundle, folders: Sequence[Path], prefix: str = "", version: tuple[int, ...] = ()
    ) -> None:
        self.bundle = bundle
        self.version = version  # of MODFLOW 6, where that is the program
        self.folders = tuple(dict.fromkeys(folders))
        self.prefix = prefix
        self.inputs: dict[Path, str] = {}
        self.outputs: dict[str, str] = {}

    def find(self, reference: str) -> Path | None:
        """The file that a name in a model file stands for."""
        raw = reference.encode("latin-1")
        for text in dict.fromkeys([os.fsdecode(raw), decode(raw)[0]]):
            for folder in self.folders:
                if path := _find(folder, text):
                    return path if path.is_file() else None
        return None

    def add(self, path: Path, binary: bool = False, wish: str | None = None) -> str:
        """Copy a file in, once, and return the copy's name."""
        key = path.resolve()
        if key not in self.inputs:
            try:
                data = path.read_bytes()
            except OSError as error:
                raise InputError(f"{path} cannot be read: {error.strerror}.") from None
            name = self.inputs[key] = self.bundle.fresh(wish or path.name, self.prefix)
            self.bundle.files[name] = data if binary else _plain(data)
            self.bundle.origins[name] = path
        return self.inputs[key]

    def take(self, source: Lines, word: int, binary: bool = False) -> str:
        """Copy in the input that a word of the line last read names, and point that word at the copy."""
        name = self.take_if_there(source, word, binary)
        if name is None:
            raise InputError(self.bundle.missing.pop())
        return name

    def take_if_there(self, source: Lines, word: int, binary: bool = False) -> str | None:
        reference = _word(source, word)
        path = self.find(reference)
        if path is None:
            problem = f"there is no file {reference} in {self.folders[0]}. Copy it there or correct its name."
            self.bundle.missing.append(str(source.error(problem)))
            return None
        return self.point(source, word, self.add(path, binary, _last_part(reference)))

    def output(self, source: Lines, word: int) -> str:
        """Give the output that a word of the line last read names a place in the run's folder."""
        reference = _word(source, word)
        key = self.key(reference)
        if key not in self.outputs:
            self.outputs[key] = self.bundle.fresh(_last_part(reference), self.prefix)
        return self.point(source, word, self.outputs[key])

    def link(self, source: Lines, word: int, writer: "Stage") -> str:
        """Point a word at the output of the flow model that it means, never at an old file of that name."""
        reference = _word(source, word)
        alike = [
            name for key, name in writer.outputs.items() if _last_part(key) == _last_part(reference).lower()
        ]
        name = writer.outputs.get(self.key(reference), alike[0] if len(alike) == 1 else None)
        if name is None:
            raise source.error(
                f"the flow model writes no file {reference}, so transport would not see the uncertain array. "
                f"Name one of its outputs: {', '.join(sorted(writer.outputs.values())) or 'it has none'}."
            )
        return self.point(source, word, name)

    def point(self, source: Lines, word: int, name: str) -> str:
        """Put a copy's name in the place of a word of the line last read."""
        line = source.last
        match = list(WORD.finditer(line))[word]
        if match[0].strip("'\"") != self.local(name):
            source.last = line[: match.start()] + self.local(name) + line[match.end() :]
        return name

    def local(self, name: str) -> str:
        """A copy's name as this program must be given it."""
        return name.removeprefix(self.prefix) if name.startswith(self.prefix) else f"../{name}"

    def key(self, reference: str) -> str:
        return os.path.abspath(self.folders[0] / reference.replace("\\", "/")).lower()

    def save(self, source: Lines) -> None:
        self.bundle.files[source.name] = join_lines(source.lines)


def _find(folder: Path, name: str) -> Path | None:
    """Follow a name in any letter case and with either slash.

    An absolute name that is not there, such as `C:\\site\\model\\a.dis`, is looked for by its longest ending.
    """
    name = name.replace("\\", "/")
    parts = [part for part in name.split("/") if part]
    if not re.match(r"/|[A-Za-z]:", name):
        return _descend(folder, parts)
    starts = [(Path("/"), 0), *((folder, skip) for skip in range(1, len(parts)))]
    return next((path for start, skip in starts if (path := _descend(start, parts[skip:]))), None)


def _descend(path: Path, parts: Sequence[str]) -> Path | None:
    for part in parts:
        if not os.path.exists(path / part):
            try:
                alike = sorted(entry for entry in os.listdir(path) if entry.casefold() == part.casefold())
            except OSError:
                return None
            if len(alike) > 1:
                raise InputError(f"{path / part} could be {' or '.join(alike)}. Use the exact name.")
            if not alike:
                return None
            part = alike[0]
        path /= part
    return path


def _word(source: Lines, index: int) -> str:
    given = WORD.findall(source.last)
    if index >= len(given):
        raise source.error("a file name is missing.")
    return str(given[index].strip("'\""))


def _last_part(reference: str) -> str:
    return re.split(r"[\\/:]", reference)[-1]


def _plain(data: bytes) -> bytes:
    """Return a text file as the programs on Linux can read it, and a binary file as it is.

    Text loses its byte-order mark and its DOS end mark. It keeps a code page, so columns stay in place.
    """
    text, encoding = decode(data)
    if "\0" in text[:1024]:
        return data
    text = text.rstrip("\x1a")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    if text and not text.endswith("\n"):
        text += "\n"
    return text.encode(encoding if encoding in ENCODINGS else "utf-8")
