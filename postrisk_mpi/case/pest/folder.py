"""The files of a PEST project that each rank needs for a run of its model.

A project's folder also collects the results of PEST and of postrisk, and the logs of jobs. Those are left
out: they can be large, and a run must be able to resume when there are more of them.
"""

import fnmatch
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from postrisk_mpi.case.schema.model import CHECK_SUFFIX

_LOGS = re.compile(r"slurm-\d+(_\d+)?\.(out|err)|nohup\.out|.*\.[oe]\d{3,}|\.nfs\w+|.*\.swp|.*~")
_RESULTS = (
    r"\.(\d+\.)?(rec|rei|rmr|rns|rnj|jco|jcb|jac|(phi|\d+|base)\..+\.(csv|jcb|bin|par|rei)|phi\.\w+\.csv)"
)
_FOLDERS = (".git", ".svn", "__pycache__", ".ipynb_checkpoints")
# Files that mark a folder as one that `run`, `export` or `synth` has written.
_OWN_MARKS = (
    ("postrisk.lock",),
    ("run.json", "summary.json"),
    ("posterior.par.jcb", "posterior.members"),
    ("hazard.par.jcb", "hazard.members"),
    ("truth.npy", "truth.json"),
)


def contents(
    root: Path, stem: str, patterns: Iterable[str], others: Collection[Path]
) -> tuple[list[Path], list[Path]]:
    """The files and the folders within `root`, but for `others` and those that fit one of the patterns."""
    results = re.compile(rf"{re.escape(stem)}({_RESULTS}|\.\d+\.(par|obs)\.(csv|jcb|bin))", re.IGNORECASE)
    unwanted, files, folders = {os.path.abspath(path) for path in others}, [], []

    def wanted(path: Path) -> bool:
        names = (path.name, path.relative_to(root).as_posix())
        excluded = any(fnmatch.fnmatch(name, pattern.rstrip("/")) for name in names for pattern in patterns)
        return not excluded and os.path.abspath(path) not in unwanted

    for parent, inner, names in os.walk(root, followlinks=True):
        folders.append(Path(parent).relative_to(root))
        inner[:] = [
            name
            for name in inner
            if name not in _FOLDERS and wanted(Path(parent, name)) and not _is_own(Path(parent, name))
        ]
        files += [
            Path(parent, name).relative_to(root)
            for name in names
            if not (_LOGS.fullmatch(name) or results.fullmatch(name) or name.endswith(CHECK_SUFFIX))
            and wanted(Path(parent, name))
            and os.path.isfile(Path(parent, name))
            and not _is_case(Path(parent, name))
        ]
    return sorted(files), folders


def _is_own(folder: Path) -> bool:
    return any(all((folder / name).exists() for name in marks) for marks in _OWN_MARKS)


def _is_case(path: Path) -> bool:
    return path.suffix == ".toml" and bool(re.search(rb"(?i)kind\s*=\s*.pest.", path.read_bytes()))
