"""The files of a PEST project that each rank needs for a run of its model.

A project's folder also collects the results of PEST and of postrisk, and the logs of jobs. Those are left
out: they can be large, and a run must be able to resume when there are more of them.
"""

import fnmatch
import os
import re
from pathlib import Path

from postrisk_mpi.case.command import new_scratch
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.case.schema.model import CHECK_SUFFIX
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.command.mirror import Mirror

_LOGS = re.compile(r"slurm-\d+(_\d+)?\.(out|err)|nohup\.out|.*\.[oe]\d{3,}|\.nfs\w+|.*\.swp|.*~")
_RESULTS = (  # what follows the control file's stem
    r"\.(\d+\.)?(rec|rei|rmr|rns|rnj|jco|jcb|jac|(phi|\d+|base)\..+\.(csv|jcb|bin|par|rei)|phi\.\w+\.csv)"
    r"|\.\d+\.(par|obs)\.(csv|jcb|bin)"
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


def root_of(reading: Reading, made: list[Path]) -> Path:
    """Return model.folder, or else the least folder that holds the control file and the files `made`."""
    parents = [os.path.abspath(path.parent) for path in (reading.control.path, *made)]
    least = Path(os.path.commonpath(parents))
    given = reading.section.folder
    root = Path(os.path.abspath(reading.context.path(given))) if given else least
    if not least.is_relative_to(root):
        raise InputError(f"model.folder: it must hold the project's files, which are in {least}.")
    return root


def mirror_of(reading: Reading, root: Path, made: list[Path]) -> Mirror:
    """Return what is copied of `root`. The files `made` by a run are not, but their folders are."""
    context = reading.context
    others = [
        context.case_file,
        new_scratch(reading.section, context).root,
        *made,
        *reading.findings.matrices,
    ]
    if context.failed_folder:
        others.append(context.failed_folder.parent)
    unwanted = set(map(os.path.abspath, others))
    if str(root) in unwanted:
        remedy = "Put the results and the scratch elsewhere."
        raise InputError(f"model.control: {root} is copied for each run. {remedy}")
    results = re.compile(f"{re.escape(reading.control.path.stem)}({_RESULTS})", re.IGNORECASE)
    patterns = [pattern.rstrip("/") for pattern in reading.section.exclude]

    def wanted(path: Path) -> bool:
        names = (path.name, path.relative_to(root).as_posix())
        excluded = any(fnmatch.fnmatch(name, pattern) for name in names for pattern in patterns)
        return not excluded and os.path.abspath(path) not in unwanted

    files = []
    folders = [path.parent.relative_to(root) for path in made]
    for parent, inner, names in os.walk(root, followlinks=True):
        folders.append(Path(parent).relative_to(root))
        paths = (Path(parent, name) for name in inner if name not in _FOLDERS)
        inner[:] = [path.name for path in paths if wanted(path) and not _is_own(path)]
        for name in names:
            path = Path(parent, name)
            is_result = _LOGS.fullmatch(name) or results.fullmatch(name) or name.endswith(CHECK_SUFFIX)
            if not is_result and wanted(path) and os.path.isfile(path) and not _is_case(path):
                files.append(path.relative_to(root))
    return Mirror(root, sorted(files), folders)


def _is_own(folder: Path) -> bool:
    return any(all((folder / name).exists() for name in marks) for marks in _OWN_MARKS)


def _is_case(path: Path) -> bool:
    return path.suffix == ".toml" and bool(re.search(rb"(?i)kind\s*=\s*.pest.", path.read_bytes()))
