"""The example cases that `postrisk init` copies: each folder of inputs/ that has a case.toml."""

import difflib
import re
import shutil
import stat
from pathlib import Path

from postrisk_mpi.errors import InputError

_FOLDER = Path(__file__).with_name("example-cases")
_CASE = "case.toml"


def examples() -> dict[str, str]:
    """Return each example's name, and the sentence that opens its case file."""
    texts = {case.parent.name: case.read_text("utf-8") for case in sorted(_FOLDER.glob(f"*/{_CASE}"))}
    return {name: re.split(r"(?<=[.?])\s", text[2:].replace("\n# ", " "))[0] for name, text in texts.items()}


def copy_example(name: str, folder: Path) -> Path:
    """Copy an example without overwriting anything, and return its case file."""
    known = list(examples())
    if name not in known:
        close = "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name, known, 1))
        raise InputError(f'There is no example "{name}".{close} The examples are {", ".join(known)}.')
    source = _FOLDER / name
    paths = (path.relative_to(source) for path in sorted(source.rglob("*")) if path.is_file())
    paths_to_copy = [path for path in paths if not {"__pycache__", "run"} & set(path.parts[:-1])]
    try:
        for path in paths_to_copy:
            if (folder / path).exists():
                raise InputError(f"{folder / path} exists already. Choose another folder.")
        for path in paths_to_copy:
            copy = folder / path
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / path, copy)  # not its mode: an installed package may be read-only
            if (source / path).stat().st_mode & stat.S_IXUSR:
                copy.chmod(copy.stat().st_mode | stat.S_IXUSR)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or folder}: {error.strerror}.") from None
    return folder / _CASE
