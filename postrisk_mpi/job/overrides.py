"""Python's values as the keys of a case file, for the API and for commands that suggest a `--set`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.errors import InputError


def plain(value: Any) -> Any:
    """Return NumPy's numbers and arrays, tuples and paths, as a TOML reader would have given them."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def as_toml(value: object) -> str:
    """Return a `plain` value as TOML on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(str(key))} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    if not isinstance(value, str | int | float):
        raise InputError(f"overrides: {value!r} is nothing that a case file can hold.")
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
