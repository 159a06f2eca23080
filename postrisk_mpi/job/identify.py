"""Work out a job's identity from its case, and decide whether it may go on in a folder."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from postrisk_mpi import __version__
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.options import Options
from postrisk_mpi.parameters import cells_digest
from postrisk_mpi.priors.joint import fields_of
from postrisk_mpi.smc.guided.plan import Plan, why_unused
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import Identity, decisive_keys, listed

Fingerprint = tuple[dict[str, Any], dict[str, str]]  # see `fingerprint`


def _absolute(path: Path) -> Path:
    """Return the full path. It follows no links, so a file keeps the name that the case gives it."""
    return Path(os.path.abspath(path))


def _name(path: Path, home: Path) -> str:
    """Return a name for a file that stays the same when the case's folder, or one outside it, is moved."""
    return path.relative_to(home).as_posix() if path.is_relative_to(home) else path.name


def _watched(case: Case, folder: Folder) -> Iterator[Path]:
    """Yield the case's input files. The run's folder may lie among them, and its files are left out."""
    runs = (folder, *map(folder.of_forecast, case.forecasts))
    written = [_absolute(path) for run in runs for path in (*run.own, run.lock, run.failed)]
    for given in dict.fromkeys(map(_absolute, case.inputs)):
        for path in sorted(given.rglob("*")) if given.is_dir() else [given]:
            if path.is_file() and path != _absolute(case.path) and not any(map(path.is_relative_to, written)):
                yield path


def fingerprint(case: Case, folder: Folder) -> Fingerprint:
    """Return the keys that decide the result, and the digest of each file that does."""
    home = _absolute(case.path).parent
    inputs = {}
    paths = list(dict.fromkeys(_watched(case, folder)))
    for path in paths:
        name = _name(path, home)
        while name in inputs:
            name += "'"
        with open(path, "rb") as file:
            inputs[name] = hashlib.file_digest(file, "sha256").hexdigest()
    places = {place for path in paths for place in (path, *path.parents)}

    def portable(value: Any) -> Any:
        """Return a key's value in a form that does not depend on how it was written."""
        if isinstance(value, list | tuple):
            return [portable(item) for item in value]
        if isinstance(value, dict):
            return {key: portable(item) for key, item in value.items()}
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            return int(value)
        if isinstance(value, str) and "/" in value and (path := _absolute(home / value)) in places:
            return _name(path, home)
        return value

    keys = {key: portable(value) for key, value in decisive_keys(case.document).items()}
    if keys.pop("risk.levels.folder", None) is not None:  # what counts is the levels found there
        keys["risk.levels.found"] = list(case.settings.risk.levels or ())
    if case.corrections:
        keys["the reading of the input"] = list(case.corrections)
    return keys, inputs


def _plans_more_guided_work(case: Case, earlier: Identity) -> bool:
    """Return whether the case's budgets give a guided run more than the earlier ones did."""
    budgets = {key: earlier.keys.get(f"sampler.{key}") for key in ("budget", "twin_budget")}
    before = replace(case.settings, **budgets)  # type: ignore[arg-type]
    if why_unused(case.problem, before) or why_unused(case.problem, case.settings):
        return False
    old = Plan.of(case.problem, before)
    new = Plan.of(case.problem, case.settings)
    gains = (new.runs - old.runs, new.gradients - old.gradients)
    return min(gains) >= 0 and max(gains) > 0


def identify(
    case: Case,
    prints: Fingerprint,
    case_file: Path | None,
    overrides: tuple[str, ...],
    options: Options,
    earlier: Identity | None,
    first_forecast: Identity | None = None,
) -> Identity:
    """Return the job's identity. Raises InputError if the folder holds the run of anything else."""
    home = _absolute(case.path).parent
    needed = {_name(_absolute(path), home) for path in set(case.inputs) - case.forecast_inputs}
    later = {_name(_absolute(path), home) for path in case.forecast_inputs}
    # Of two files with one name, the posterior's comes first and the other has a mark after it.
    later_names = (name for name in prints[1] if name.rstrip("'") in later and name not in needed)
    before = earlier.repeats if earlier else (1,)
    first = options.first_repeat or before[0]
    identity = Identity(
        options.method,
        case.seed,
        *prints,
        hazard=case.problem.hazard,
        repeats=tuple(range(first, first + (options.repeats or len(before)))),
        case_file=os.path.abspath(case_file) if case_file else None,
        overrides=overrides,
        version=__version__,
        forecast_inputs=tuple(later_names),
        cells=cells_digest(fields_of(case.prior)),
        proofs=case.proofs,
        forecast=case.forecast,
        forecasts=case.forecasts if first_forecast is None and options.method == "run" else (),
    )
    if (origin := first_forecast or earlier) and origin.run != identity.question:
        identity = replace(identity, posterior_of=origin.run)
    if earlier is not None:
        if options.method == "run":
            changes = identity.changes_to_posterior(earlier, _plans_more_guided_work(case, earlier))
        else:
            changes = identity.changes(earlier)
        if first != before[0]:
            changes.append(f"the first repeat was {before[0]} and is now {first}")
        if changes:
            raise InputError(
                f"{options.out} holds a run of something else:{listed(changes)}"
                "Undo that to go on with it, or choose another --out folder. Nothing was changed."
            )
    return identity
