"""The lines of a Windows batch file, as lines for /bin/sh.

They may run programs, handle files and folders, and test whether a file exists. A program that fails ends the
run at once, so the lines that deal with its errorlevel are never needed.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.text import read_text

OWN_COMMAND = "Or give the commands for this machine in model.command."
SILENT = re.compile(r"(?i)\s*\d?>>?\s*(nul:?|/dev/null)(?!\S)(\s*2>&1)?")

_WORD = re.compile(r'(?:"[^"]*"|[^\s"])+')
_CALL = re.compile(r'(?i)@?\s*(call\s+|start\s+(""\s+)?/w(ait)?\s+)?')
_NO_EFFECT = re.compile(r"(?i)(rem|pause|cls|title|setlocal|endlocal)\b|[:#]|echo\b[^>|]*$|$")
_ON_ERROR = re.compile(
    r"(?i)if\s+(errorlevel\s+[1-9]\d*|%errorlevel%\s+(neq|gtr)\s+0|not\s+%errorlevel%\s*==\s*0)\s+[^(]*$"
)
_END = re.compile(r"(?i)exit\b|goto\s+:?eof$")
_GOTO = re.compile(r"(?i)goto\s+:?(\S+)$")
_IF_EXISTS = re.compile(r'(?i)if\s+(not\s+)?exist\s+("[^"]*"|\S+)\s+(?:\(([^()]+)\)$|([^(].*))')
_BATCH_ONLY = re.compile(r"(?i)(if|for|goto|exit|set|pushd|popd|start|echo)\b|.*%")
_FILE_COMMANDS = {
    "del": "rm -f",
    "erase": "rm -f",
    "copy": "cp",
    "move": "mv",
    "ren": "mv",
    "rename": "mv",
    "md": "mkdir -p",
    "mkdir": "mkdir -p",
}


class Shell(Protocol):
    """Finds the programs and the files of this machine."""

    folder: Path  # in which the next line runs

    def script(self, text: str, place: str, depth: int) -> Iterator[str]:
        """Yield the lines that run a command line."""

    def file(self, word: str) -> str:
        """Return the word for a file that need not exist yet."""

    def enter(self, word: str) -> str:
        """Return the line that changes to a folder."""


def translate(path: Path, shell: Shell, depth: int) -> Iterator[str]:
    """Yield the lines for /bin/sh. `depth` counts the batch files that have called this one."""
    label = None  # while lines are being jumped over
    place = str(path)
    for number, line in enumerate(read_text(path).split("\n"), 1):
        text = line.strip().lstrip("@")
        if label:
            if text.lower() == label:
                label = None
            continue
        place = f"{path}, line {number}"
        if _END.match(text):
            return
        if jump := _GOTO.match(text):
            label = f":{jump[1].lower()}"
        else:
            own_folder = os.path.relpath(path.parent, shell.folder)
            yield from _statement(text.replace("%~dp0", f"{own_folder}\\"), place, shell, depth)
    if label:
        raise _needs_windows(place)


def _statement(line: str, place: str, shell: Shell, depth: int) -> Iterator[str]:
    text = _CALL.sub("", line.strip(), count=1)
    if _NO_EFFECT.match(text) or _ON_ERROR.match(text):
        return
    if "%" not in text and (test := _IF_EXISTS.match(text)):
        folder = shell.folder
        negation = "! " if test[1] else ""
        yield f"if {negation}ls -d {shell.file(test[2])} >/dev/null 2>&1; then :"
        yield from _statement(test[3] or test[4], place, shell, depth)
        yield "fi"
        if shell.folder != folder:
            raise _needs_windows(place)
        return
    verb, *rest = _WORD.findall(SILENT.sub("", text))
    names = [word for word in rest if not re.fullmatch(r"/-?[A-Za-z]", word)]
    handles_files = verb.lower() in (*_FILE_COMMANDS, "cd", "chdir")
    if _BATCH_ONLY.match(text) or (handles_files and re.search("[&|<>+]", SILENT.sub("", text))):
        raise _needs_windows(place)
    if verb.lower() in _FILE_COMMANDS:
        yield " ".join([_FILE_COMMANDS[verb.lower()], *map(shell.file, names)])
    elif handles_files:
        yield shell.enter(" ".join(names))
    else:
        yield from shell.script(text, place, depth)


def _needs_windows(place: str) -> InputError:
    return InputError(f"{place}: this line needs Windows. Write it as a plain command. {OWN_COMMAND}")
