"""Let a user's own command run an archived MODFLOW 6 model: its working copy gets today's keywords."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from postrisk_mpi.formats.modflow import mf6_versions
from postrisk_mpi.formats.pest.templates import Template
from postrisk_mpi.models import versions
from postrisk_mpi.models.command.mirror import Mirror
from postrisk_mpi.models.executables import locate
from postrisk_mpi.models.modflow import programs


def updated(
    mirror: Mirror, templates: list[Template], bin: Path | None
) -> tuple[Mirror, list[Template], list[str]]:
    """Return the mirror and the templates so that they write no retired keyword, and notes that say so."""
    paths = (*mirror.files, *(template.target for template in templates))
    if not any(path.name.lower() == "mfsim.nam" for path in paths) or not (version := _version(mirror, bin)):
        return mirror, templates, []
    notes = []
    for path in mirror.files:
        with open(mirror.source / path, "rb") as file:
            _, retired = mf6_versions.without_retired(file.read(mf6_versions.HEAD_BYTES), version)
        if retired:
            mirror.conversions[str(path)] = partial(_converted, version)
            notes.append(mf6_versions.retired_note(path, retired))
    new_templates = []
    for template in templates:
        # A zero byte, which no template holds, stands for each parameter's space.
        text, retired = mf6_versions.without_retired("\0".join(template.pieces).encode("latin-1"), version)
        new_templates.append(replace(template, pieces=tuple(text.decode("latin-1").split("\0"))))
        if retired:
            notes.append(mf6_versions.retired_note(template.path, retired))
    return mirror, new_templates, list(dict.fromkeys(notes))


def _converted(version: mf6_versions.Version, data: bytes) -> bytes:
    return mf6_versions.without_retired(data, version)[0]


def _version(mirror: Mirror, bin: Path | None) -> mf6_versions.Version | None:
    """Return the oldest version that the command could start: the project's own, or this machine's."""
    paths = [mirror.source / path for path in mirror.files if path.name in programs.MODFLOW6]
    paths = [path for path in paths if os.access(path, os.X_OK)]
    if installed := locate(programs.MODFLOW6, bin):
        paths.append(installed)
    stated = (versions.describe(path).version for path in paths)
    return min((mf6_versions.parse(text) for text in stated if text), default=None)
