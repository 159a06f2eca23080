"""From the command lines of a control file, which PEST gives to a shell, to commands that run here.

They may have been written for Windows. Then `mf6.exe` stands for the program `mf6` of this machine, and a
batch file stands for its lines.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.case.command import users_python
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest import batch
from postrisk_mpi.formats.pest.batch import OWN_COMMAND, SILENT
from postrisk_mpi.formats.pest.sections import place_from
from postrisk_mpi.models.command.model import Command
from postrisk_mpi.models.executables import locate

_WORD = re.compile(r"\d?>&\d|\d?>>?|&&|\|\||[<|;&]|(?:\"[^\"]*\"|'[^']*'|[^\s<>|;&])+")
_OPERATOR = re.compile(r"\d?>&\d|\d?>>?|&&|\|\||[<|;&]")
_SEPARATORS = ("&&", "||", "|", ";", "&")
_PYTHON = ("python", "python3", "py")
_DEEPEST_CALL = 8


def shell_command(reading: Reading, root: Path) -> Command:
    """Return one command that runs model.command, or else the control file's lines, in a copy of `root`.

    PEST++ runs all the lines in turn, each from the control file's folder. In PEST, those that a DERCOM names
    only serve derivatives. The user's own scripts find their programs in the same places as these lines.
    """
    control = reading.control
    bin = reading.context.optional_path(reading.section.bin)
    scripts = []
    for program, *arguments in reading.section.command or ():
        path = Shell(control.path.parent, root, bin).program(program, "model.command")
        scripts.append(f"{path} {shlex.join(arguments)}")
    if not scripts:
        lines = control.required("model command line").lines
        if len(lines) > 1 and (reading.parameters.rows.numbers("dercom", 1.0) > 1).any():
            reading.note("Only the first command line is run, as dercom keeps the others for derivatives.")
            lines = lines[:1]
        scripts.append("project=$PWD")
        for line in lines:
            shell = Shell(control.path.parent, root, bin)
            scripts += ['cd "$project"', *shell.script(line.text, control.place(line.number))]
    places = [bin, *os.environ.get("POSTRISK_BIN", "").split(os.pathsep)]
    first = [shlex.quote(os.path.abspath(place)) for place in places if place]
    last = shlex.quote(str(Path(sys.executable).parent))  # in case the user's PATH has no Python
    search = os.pathsep.join([*first, '"$PATH"', ".", last])
    return ("/bin/sh", "-ec", "\n".join([f"export PATH={search}", *scripts]))


@dataclass
class Shell:
    """Makes the lines for /bin/sh of one command line. `batch.Shell` says what its methods return."""

    folder: Path  # in which the next line runs: at first, that of the control file
    root: Path  # the folder that is copied
    bin: Path | None

    def script(self, text: str, place: str, depth: int = 0) -> Iterator[str]:
        """`place` is the file and the line, for messages."""
        words = _WORD.findall(SILENT.sub("", text))
        if words and (path := self._batch_file(words[0])):
            if depth >= _DEEPEST_CALL or any(map(_OPERATOR.fullmatch, words)):
                raise InputError(f"{place}: {path.name} cannot be run in this way here. {OWN_COMMAND}")
            yield from batch.translate(path, self, depth + 1)
            return
        parts = []
        changed_folder = False
        for before, word in zip([";", *words], words, strict=False):
            changed_folder |= before in _SEPARATORS and word == "cd"
            if _OPERATOR.fullmatch(word):
                parts.append("&&" if word == "&" else word)  # on Windows it runs one after the other
            elif before in _SEPARATORS and not changed_folder:
                parts.append(self.program(word.strip("\"'"), place))
            else:
                parts.append(self._argument(word))
        yield f"{' '.join(parts)} || exit"

    def _batch_file(self, word: str) -> Path | None:
        name = word.strip("\"'")
        for path in map(self._place, (name, f"{name}.bat", f"{name}.cmd")):
            if path.is_file():
                return path if path.suffix.lower() in (".bat", ".cmd") and _start(path) != b"#!" else None
        return None

    def file(self, word: str) -> str:
        """The word may have wildcards."""
        path = self._relative(self._place(word.strip('"')))
        return "".join(part if part in "*?" else shlex.quote(part) for part in re.split(r"([*?])", path))

    def enter(self, word: str) -> str:
        target = self._place(word.strip('"'))
        line = f"cd {shlex.quote(os.path.join('.', self._relative(target)))}"
        self.folder = Path(os.path.abspath(target))
        return line

    def _place(self, name: str) -> Path:
        return place_from(self.folder, name)

    def _relative(self, path: Path) -> str:
        """Return a path from the present folder if the file is copied with the project, and else absolute."""
        if Path(os.path.abspath(path)).is_relative_to(os.path.abspath(self.root)):
            return os.path.relpath(path, self.folder)
        return os.path.abspath(path)

    def _argument(self, word: str) -> str:
        """A file's name gets the letter case of the file, and forward slashes."""
        name = word.strip("\"'")
        if name and os.path.isfile(path := self._place(name)):
            return shlex.quote(self._relative(path))
        return word if name != word else word.replace("\\", "/")

    def program(self, name: str, place: str) -> str:
        """Return the words that start a program: a file of the project, or else one of this machine."""
        bare = re.sub(r"(?i)\.exe$", "", re.split(r"[\\/]", name)[-1])
        for file in map(self._place, (name, re.sub(r"(?i)\.exe$", "", name))):
            if not os.path.isfile(file) or _start(file) == b"MZ":  # a program for Windows
                continue
            path = shlex.quote(os.path.join(".", self._relative(file)))
            if file.suffix.lower() == ".py":
                return f"{shlex.quote(users_python('python', self.bin))} {path}"
            if os.access(file, os.X_OK):
                return path
            if file.suffix.lower() in (".sh", ".bat"):
                return f"{'bash' if b'bash' in _start(file, 40) else 'sh'} {path}"
            raise InputError(f"{place}: {file} is not executable. Make it so with chmod +x.")
        if bare.lower() in _PYTHON:
            return shlex.quote(users_python(bare.lower(), self.bin))
        if re.fullmatch(r"\w+=.*|export|source|\.|exit", name):  # the shell's own
            return name
        if installed := locate(list(dict.fromkeys([bare, bare.lower()])), self.bin):
            return shlex.quote(str(installed))
        raise InputError(
            f"{place}: cannot find the program {bare!r} for this machine in {self.folder}, "
            f"model.bin, POSTRISK_BIN or PATH. Install it in one of them. {OWN_COMMAND}"
        )


def _start(path: Path, count: int = 2) -> bytes:
    with path.open("rb") as file:
        return file.read(count)
