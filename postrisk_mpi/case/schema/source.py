"""A case file's keys after `--set`, and where each of them came from, for messages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from postrisk_mpi.case.schema import toml
from postrisk_mpi.case.schema.toml import Key, spelling
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.text import read_text

MAX_BYTES = 4_000_000
_SHOWN = 300  # characters of a --set in a message


@dataclass
class Source:
    path: Path
    text: str
    tables: dict[str, Any]  # not yet checked
    valid_text: str = ""  # see `toml.parse`
    overrides: dict[Key, str] = field(default_factory=dict)  # each --set, by its key
    aliases: dict[Key, Key] = field(default_factory=dict)  # where the file has a forecast's keys

    @staticmethod
    def read(path: Path, overrides: Sequence[str] = ()) -> "Source":
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the case file, such as {path / 'case.toml'}.")
        text = read_text(path, MAX_BYTES)
        source = Source(path, text, *toml.parse(text, path))
        for setting in overrides:
            source._override(setting)
        return source

    def place(self, key: Key) -> str:
        """Return the file and line of a key, or of the nearest table around it; or the --set that gave it."""
        key = self._as_written(tuple(part.lower() if isinstance(part, str) else part for part in key))
        for prefix, setting in reversed(self.overrides.items()):
            if key[: len(prefix)] == prefix:
                return f"--set {setting}"
        for depth in range(len(key), 0, -1):
            if line := toml.line_of(self.valid_text, key[:depth]):
                return f"{self.path}, line {line}"
            for prefix, setting in self.overrides.items():
                if prefix[:depth] == key[:depth]:
                    return f"--set {setting}"
        return str(self.path)

    def _as_written(self, key: Key) -> Key:
        for loaded, written in self.aliases.items():
            if key[: len(loaded)] == loaded:
                return written + key[len(loaded) :]
        return key

    def error(self, key: Key, message: str) -> InputError:
        key = self._as_written(key)
        return InputError(f"{self.place(key)}: {dotted(key)}{': ' if key else ''}{message}")

    def _override(self, setting: str) -> None:
        name, equals, text = setting.partition("=")
        setting = setting if len(setting) <= _SHOWN else f"{setting[:_SHOWN]}..."
        key = tuple(part.strip() for part in name.split("."))
        is_key = len(key) <= toml.MOST_LEVELS and all(re.fullmatch(r"[\w-]+", part) for part in key)
        if not equals or not is_key:
            raise InputError(f"--set {setting}: write table.key=value, such as sampler.particles=1000.")
        try:
            value = toml.parse_value(text.strip())
        except ValueError as error:
            raise InputError(f"--set {setting}: {error}.") from None
        table = self.tables
        for depth, part in enumerate(key[:-1], 1):
            table = table.setdefault(spelling(part, table), {})
            if not isinstance(table, dict):
                raise InputError(f"--set {setting}: {dotted(key[:depth])} is not a table. Set it as a whole.")
        table[spelling(key[-1], table)] = value
        lowered = tuple(part.lower() for part in key)
        self.overrides.pop(lowered, None)
        self.overrides[lowered] = setting


def dotted(key: Key) -> str:
    """Return a key as people write it. List items count from 1."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
