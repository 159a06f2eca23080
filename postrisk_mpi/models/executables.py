"""Where executables are looked for: the case file, POSTRISK_BIN, PATH, then what `get-modflow` filled."""

import contextlib
import json
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from postrisk_mpi.errors import InputError

_SHELLS = ("sh", "bash")
_SEPARATORS = ("&&", "||", "|", ";", "&")


def locate(names: Sequence[str], folder: Path | None = None) -> Path | None:
    """Return the program, or None. The first place with any of the `names` wins, and there the first name."""
    for place in _places(folder):
        for name in names:
            if os.path.isfile(place / name) and os.access(place / name, os.X_OK):
                return (place / name).absolute()
    return None


def find_executable(names: Sequence[str], folder: Path | None = None) -> Path:
    """Like `locate`, but a missing program is an error that says how to get it."""
    if folder is not None and not folder.is_dir():
        raise InputError(f"model.bin: {folder} is not a folder. Name the folder that holds {names[0]}.")
    if program := locate(names, folder):
        return program
    for path in (place / name for place in _places(folder) for name in names):
        if os.path.isfile(path):
            raise InputError(f"{path} is not executable. Make it so with chmod +x.")
    raise InputError(
        f"Cannot find {' or '.join(names)} in model.bin, POSTRISK_BIN, PATH or FloPy's folder. "
        "Install the USGS programs with `get-modflow :flopy`, or set POSTRISK_BIN to their folder."
    )


def find_each(names: Sequence[str], folder: Path | None = None, in_order: bool = False) -> list[Path]:
    """Return each of the `names` that is installed, beginning with `find_executable`'s unless `in_order`."""
    first = find_executable(names, folder)
    installed = [path for name in names if (path := locate([name], folder))]
    return installed if in_order else sorted(installed, key=lambda path: path != first)


def _places(folder: Path | None) -> Iterator[Path]:
    if folder is not None:
        yield folder
    for variable in ("POSTRISK_BIN", "PATH"):
        yield from (Path(entry) for entry in os.environ.get(variable, "").split(os.pathsep) if entry)
    flopy = Path(os.path.expanduser("~/.local/share/flopy"))
    yield flopy / "bin"
    try:  # get-modflow's record of where it has installed, the latest last
        records = json.loads((flopy / "get_modflow.json").read_text(encoding="utf-8"))
        recorded = [Path(record["bindir"]) for record in reversed(records)]
    except (OSError, ValueError, KeyError, TypeError):
        return
    yield from recorded


def named_in(command: Sequence[str], folder: Path) -> list[Path]:
    """Return the programs that a command names, as far as they can be found, if it runs in `folder`.

    Of a shell that is given a script with -c, these are the first words of the script's commands.
    """
    program, *arguments = command
    names = [program]
    if Path(program).name in _SHELLS and len(arguments) > 1 and re.fullmatch(r"-\w*c", arguments[0]):
        names = [name for line in arguments[1].splitlines() for name in _first_words(line)]
    paths = (folder / name if "/" in name or (folder / name).exists() else locate([name]) for name in names)
    return [path for path in paths if path and os.path.isfile(path)]


def _first_words(line: str) -> Iterator[str]:
    words = shlex.shlex(line, posix=True, punctuation_chars=True)
    words.whitespace_split = True
    starts_command = True
    with contextlib.suppress(ValueError):  # a quotation that goes on in the next line
        for word in words:
            if starts_command and re.match(r"\w+=|exec$", word):
                continue
            if starts_command:
                yield word
            starts_command = word in _SEPARATORS
