"""Paths as users write them in their files."""

import contextlib
import os
from pathlib import Path

# TOML reads the backslash of "data\new.csv" as the start of an escape.
_BACKSLASHES = str.maketrans(
    {"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t", "\0": "?"}
)


def resolve(folder: Path, name: str) -> Path:
    """Return a path from `folder`, also one written for Windows, with backslashes or in any letter case."""
    plain = folder / os.path.expanduser(name.replace("\0", "?"))
    if os.path.exists(plain):
        return plain
    path = folder
    for part in Path(os.path.expanduser(name.translate(_BACKSLASHES))).parts:
        alike = []
        if os.path.isdir(path) and not os.path.exists(path / part):
            with contextlib.suppress(OSError):
                alike = [entry for entry in os.listdir(path) if entry.lower() == part.lower()]
        path /= alike[0] if len(alike) == 1 else part
    return path
