"""Let a user's own command run an archived MODFLOW 6 model: its working copy gets today's keywords."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from postrisk_mpi.formats.pest.templates import Template
from postrisk_mpi.models import versions
from postrisk_mpi.models.executables import locate
from postrisk_mpi.models.modflow import mf6_versions, programs

_SIMULATION = "mfsim.nam"
_UNKNOWN: mf6_versions.Version = ()  # counts as older than all, so nothing is changed for it


@dataclass(frozen=True)
class Update:
    """What changes in the copy of a project, for one version of MODFLOW 6."""

    version: mf6_versions.Version
    files: tuple[Path, ...]  # those with retired keywords, from the project's folder
    templates: tuple[tuple[Template, Path], ...]  # all of them, each with the file that it writes
    notes: tuple[str, ...]

    def convert(self, data: bytes) -> bytes:
        return mf6_versions.without_retired(data, self.version)[0]


def plan_update(
    root: Path, files: Sequence[Path], templates: Sequence[tuple[Template, Path]], bin: Path | None
) -> Update:
    """`files` are those that are copied from `root`."""
    names = {path.name.lower() for path in (*files, *(target for _, target in templates))}
    version = _version(root, files, bin) if _SIMULATION in names else _UNKNOWN
    if version == _UNKNOWN:
        return Update(version, (), tuple(templates), ())
    notes = []
    changed = []
    for path in files:
        with open(root / path, "rb") as file:
            _, retired = mf6_versions.without_retired(file.read(mf6_versions.HEAD_BYTES), version)
        if retired:
            changed.append(path)
            notes.append(mf6_versions.retired_note(path, retired))
    updated = []
    for template, target in templates:
        # A zero byte, which no template holds, stands for each parameter's space.
        text, retired = mf6_versions.without_retired("\0".join(template.pieces).encode("latin-1"), version)
        updated.append((replace(template, pieces=tuple(text.decode("latin-1").split("\0"))), target))
        if retired:
            notes.append(mf6_versions.retired_note(template.path, retired))
    return Update(version, tuple(changed), tuple(updated), tuple(dict.fromkeys(notes)))


def _version(root: Path, files: Sequence[Path], bin: Path | None) -> mf6_versions.Version:
    """Return the oldest version that the command could start: the project's own, or this machine's."""
    paths = [root / path for path in files if path.name in programs.MODFLOW6]
    paths = [path for path in paths if os.access(path, os.X_OK)]
    if installed := locate(programs.MODFLOW6, bin):
        paths.append(installed)
    stated = (versions.describe(path).version for path in paths)
    return min((mf6_versions.parse(text) for text in stated if text), default=_UNKNOWN)
