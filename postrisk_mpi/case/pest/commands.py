"""From the command lines of a control file, which PEST gives to a shell, to commands that run here.

They may have been written for Windows. Then `mf6.exe` stands for the program `mf6` of this machine, and a
batch file stands for its lines, if those do no more than run programs and copy or delete files.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.case.pest.sections import ControlFile, Line
from postrisk_mpi.case.text import read_text
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.command.model import Command
from postrisk_mpi.models.executables import locate

_WORD = re.compile(r"\d?>&\d|\d?>>?|&&|\|\||[<|;&]|(?:\"[^\"]*\"|'[^']*'|[^\s<>|;&])+")
_OPERATOR = re.compile(r"\d?>&\d|\d?>>?|&&|\|\||[<|;&]")
_SEPARATORS = ("&&", "||", "|", ";", "&")
_SILENT = re.compile(r"(?i)\s*\d?>>?\s*(nul:?|/dev/null)(?!\S)(\s*2>&1)?")
_NO_EFFECT = re.compile(r"(?i)(rem|pause|cls|title|exit|setlocal|endlocal)\b|::|echo\b[^>|]*$|$")
_BATCH_ONLY = re.compile(r"(?i)(if|for|goto|set|cd|chdir|pushd|popd|start|echo)\b|:|.*%")
_FILE_COMMANDS = {"del": "rm -f", "erase": "rm -f", "copy": "cp", "move": "mv", "ren": "mv", "rename": "mv"}
_PYTHON = ("python", "python3", "py")
_OWN_COMMAND = "Or give the commands for this machine in model.command."
_DEEPEST_CALL = 8


@dataclass(frozen=True)
class Shell:
    """Makes a script for /bin/sh, to be run in a copy of the control file's folder."""

    control: ControlFile
    root: Path  # the folder that is copied
    bin: Path | None

    def command(self, scripts: list[str]) -> Command:
        """The user's own scripts find their programs in the same places as these commands."""
        places = [
            self.bin,
            *os.environ.get("POSTRISK_BIN", "").split(os.pathsep),
            Path(sys.executable).parent,
        ]
        first = shlex.quote(os.pathsep.join(os.path.abspath(place) for place in places if place))
        return ("/bin/sh", "-ec", "\n".join([f'export PATH={first}:"$PATH":.', *scripts]))

    def script(self, text: str, place: str, depth: int = 0) -> Iterator[str]:
        """`place` is the file and the line, for messages."""
        words = _WORD.findall(_SILENT.sub("", text))
        if words and (batch := self._batch_file(words[0])):
            if depth >= _DEEPEST_CALL or any(map(_OPERATOR.fullmatch, words)):
                raise InputError(f"{place}: {batch.name} cannot be run in this way here. {_OWN_COMMAND}")
            yield from self._batch(batch, depth + 1)
            return
        parts, changed_folder = [], False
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
        for path in map(self.control.place_of, (name, f"{name}.bat", f"{name}.cmd")):
            if path.is_file():
                return path if path.suffix.lower() in (".bat", ".cmd") and _start(path) != b"#!" else None
        return None

    def _batch(self, path: Path, depth: int) -> Iterator[str]:
        for line in (
            Line(at, text.strip().lstrip("@")) for at, text in enumerate(read_text(path).split("\n"), 1)
        ):
            place, text = f"{path}, line {line.number}", re.sub(r"(?i)^call\s+", "", line.text)
            if _NO_EFFECT.match(text) or text.startswith("#"):
                continue
            if _BATCH_ONLY.match(text):
                raise InputError(
                    f"{place}: this line needs Windows. Write it as a plain command. {_OWN_COMMAND}"
                )
            verb, *rest = _WORD.findall(_SILENT.sub("", text))
            if verb.lower() in _FILE_COMMANDS:
                files = (self._argument(word) for word in rest if not re.fullmatch(r"/-?[A-Za-z]", word))
                yield " ".join([_FILE_COMMANDS[verb.lower()], *files])
            else:
                yield from self.script(text, place, depth)

    def _relative(self, path: Path) -> str:
        """From the control file's folder if the file is copied with it, and else absolute."""
        if Path(os.path.abspath(path)).is_relative_to(os.path.abspath(self.root)):
            return os.path.relpath(path, self.control.path.parent)
        return os.path.abspath(path)

    def _argument(self, word: str) -> str:
        """A file's name gets the letter case of the file, and forward slashes."""
        name = word.strip("\"'")
        if name and os.path.isfile(path := self.control.place_of(name)):
            return shlex.quote(self._relative(path))
        return word if name != word else word.replace("\\", "/")

    def program(self, name: str, place: str) -> str:
        bare = re.sub(r"(?i)\.exe$", "", re.split(r"[\\/]", name)[-1])
        for own in map(self.control.place_of, (name, re.sub(r"(?i)\.exe$", "", name))):
            if not os.path.isfile(own) or _start(own) == b"MZ":  # a program for Windows
                continue
            path = shlex.quote(os.path.join(".", self._relative(own)))
            if own.suffix.lower() == ".py":
                return f"{shlex.quote(sys.executable)} {path}"
            if os.access(own, os.X_OK):
                return path
            if own.suffix.lower() in (".sh", ".bat"):
                return f"{'bash' if b'bash' in _start(own, 40) else 'sh'} {path}"
            raise InputError(f"{place}: {own} is not executable. Make it so with chmod +x.")
        if bare.lower() in _PYTHON:
            return shlex.quote(sys.executable)
        if re.fullmatch(r"\w+=.*|export|source|\.|exit", name):  # the shell's own
            return name
        if found := locate(list(dict.fromkeys([bare, bare.lower()])), self.bin):
            return shlex.quote(str(found))
        raise InputError(
            f"{place}: cannot find the program {bare!r} for this machine in {self.control.path.parent}, "
            f"model.bin, POSTRISK_BIN or PATH. Install it in one of them. {_OWN_COMMAND}"
        )


def _start(path: Path, count: int = 2) -> bytes:
    with path.open("rb") as file:
        return file.read(count)
