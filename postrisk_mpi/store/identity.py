"""run.json: the case, seed and input files of a run, so that it is never resumed or pooled with others.

Files count by their content and the case by its checked keys. So comments, layout and the place of the
folders do not matter, and neither do the keys that only say how to operate the models.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.models import versions
from postrisk_mpi.smc.heuristics import DEFAULT_BUDGET
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.store import files, retries, warning_codes
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.records import restore

VERSION = 1
Method = Literal["run", "mcmc", "pool"]  # the command that made the folder
_OPERATIONAL = ("scratch", "bin", "time_limit", "max_failed")
_LEFT_OUT = {"seed", *(f"{table}.{key}" for table in ("model", "screen") for key in _OPERATIONAL)}


def dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the keys of nested tables by their dotted names, with their values."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def decisive_keys(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a case that decide the result. The seed is kept apart."""
    return {key: value for key, value in dotted(document) if value is not None and key not in _LEFT_OUT}


def _sets_goal(key: str) -> bool:
    return key.startswith(("hazard.", "risk.levels"))


def _sets_forecast(key: str) -> bool:
    """Return whether only the second stage depends on a key."""
    of_model = key.startswith(("model.quantity", "model.forecast.", "model.labels.quantity."))
    return _sets_goal(key) or of_model or key.startswith(("screen.quantity", "screen.forecast."))


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _shown(value: object) -> str:
    text = "not given" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


@dataclass(frozen=True)
class Identity:
    """What a run is a run of.

    Three digests name its parts. `run` is what the posterior depends on, `question` adds the quantity and
    the budget, and `goal` adds the thresholds. A checkpoint serves for as long as its own part is the same.
    """

    method: Method
    seed: int
    keys: dict[str, Any]  # from `decisive_keys`
    inputs: dict[str, str]  # the SHA-256 of each file that the result depends on, by name
    hazard: Hazard | None
    repeats: tuple[int, ...]  # their numbers, from 1
    case_file: str | None  # where the case was last seen; None for a job given as Python objects
    overrides: tuple[str, ...]
    version: str  # of postrisk
    warnings: tuple[CodedWarning, ...] = ()  # that loading the case gave
    posterior_of: str | None = None  # the `run` of an earlier question or forecast, whose posterior serves
    forecast_inputs: tuple[str, ...] = ()  # those of `inputs` that the posterior does not depend on
    cells: int | None = None  # a digest of the fields' active cells
    forecast: str | None = None  # its name, in a case with several
    forecasts: tuple[str, ...] = ()  # the names of them all, in the folder of the first
    executables: tuple[versions.Executable, ...] = ()  # all that have made results, the earliest first
    replacements: tuple[str, ...] = ()  # a warning for each of those that took the place of another
    proofs: dict[str, Any] = field(default_factory=dict)  # what `export` needs of the models' proofs

    def joined_by(self, executables: Sequence[versions.Executable]) -> "Identity":
        """Return this identity for a run to which these programs have added results."""
        warnings = (*self.replacements, *versions.replacements(self.executables, executables))
        every = tuple(dict.fromkeys((*self.executables, *executables)))
        return replace(self, executables=every, replacements=tuple(dict.fromkeys(warnings)))

    @property
    def question(self) -> str:
        """A digest of all but the thresholds."""
        keys = {key: value for key, value in self.keys.items() if not _sets_goal(key)}
        return _digest([self.method, self.seed, keys, self.inputs])

    @property
    def run(self) -> str:
        """The digest that names the posterior: that of the question for which it was first made."""
        return self.posterior_of or self.question

    @property
    def goal(self) -> str:
        """A digest of the thresholds and the levels that lead to them, and of any later question."""
        goal = _digest({key: value for key, value in self.keys.items() if _sets_goal(key)})
        return goal if self.question == self.run else _digest([goal, self.question])

    def changes_to_posterior(self, earlier: "Identity", more_guided_work: bool = False) -> list[str]:
        """Return the `changes` that keep this from using the posterior of `earlier`.

        `more_guided_work` says that both runs are guided, and that the budgets plan more work than they did.
        """
        if not self.changes(earlier):
            return []
        same_hazard = self.hazard == earlier.hazard and self.question == earlier.question
        if self.hazard is None or same_hazard:  # other levels alone would be a second try at the same answer
            return self.changes(earlier)
        free = {key for key in {*self.keys, *earlier.keys} if _sets_forecast(key)}
        if self._has_more_budget(earlier):
            free.add("sampler.budget")
        if more_guided_work:
            free |= {"sampler.budget", "sampler.twin_budget"}
        free_files = {*self.forecast_inputs, *(set(earlier.forecast_inputs) - set(self.inputs))}
        changes = self._without(free, free_files).changes(earlier._without(free, free_files))
        # A forecast model can add active cells. Version 0.1 did not record them.
        has_model = any(key.startswith("model.forecast.") for key in (*self.keys, *earlier.keys))
        if earlier.cells is None and has_model and self.question != earlier.question:
            return changes or self.changes(earlier, goal=False)
        if not changes and earlier.cells not in (None, self.cells):
            return ["the forecast model has other active cells, so the field has too"]
        return changes

    def _without(self, keys: set[str], inputs: set[str]) -> "Identity":
        other_keys = {key: value for key, value in self.keys.items() if key not in keys}
        other_inputs = {name: digest for name, digest in self.inputs.items() if name not in inputs}
        return replace(self, keys=other_keys, inputs=other_inputs)

    def _has_more_budget(self, earlier: "Identity") -> bool:
        """Return whether the budget has grown, and the first stage does not depend on it.

        With a target accuracy or a fixed population it does, since the budget then sets that stage's sizes.
        """
        sized = any(key.startswith("sampler.") or key.endswith("steps") for key in earlier.keys)
        before = earlier.keys.get("sampler.budget", math.inf if sized else DEFAULT_BUDGET)
        fixed = {"sampler.target_cov", "posterior.resample_below"} & set(self.keys)
        return not fixed and self.keys.get("sampler.budget", 0) > before

    def changes(self, earlier: "Identity", goal: bool = True, seed: bool = True) -> list[str]:
        """Return what differs from `earlier`, in words. The thresholds, or the seed, can be left out."""
        changes = []
        if self.method != earlier.method:
            changes.append(f"the command was `postrisk {earlier.method}` and is now `postrisk {self.method}`")
        if seed and self.seed != earlier.seed:
            changes.append(f"the seed was {earlier.seed} and is now {self.seed}")
        for key in sorted({*self.keys, *earlier.keys}):
            old = earlier.keys.get(key)
            new = self.keys.get(key)
            if old != new and (goal or not _sets_goal(key)):
                changes.append(f"{key} was {_shown(old)} and is now {_shown(new)}")
        for name in sorted({*self.inputs, *earlier.inputs}):
            if name not in earlier.inputs:
                changes.append(f"{name} was not used before")
            elif name not in self.inputs:
                changes.append(f"{name} is no longer used")
            elif self.inputs[name] != earlier.inputs[name]:
                changes.append(f"{name} has changed")
        return changes


def listed(changes: list[str], most: int = 12) -> str:
    """Return the changes as the lines of a message."""
    more = [f"and {len(changes) - most} more"] if len(changes) > most else []
    return "".join(f"\n  - {change}" for change in changes[:most] + more) + "\n"


def write_identity(folder: Folder, identity: Identity) -> None:
    content = {**vars(identity), "hazard": identity.hazard and vars(identity.hazard)}
    content["executables"] = [asdict(executable) for executable in identity.executables]
    content |= warning_codes.stored(identity.warnings)
    files.write_text(folder.identity, files.seal(content, VERSION, indent=1) + "\n")


def read_identity(folder: Folder) -> Identity:
    try:
        content = files.unseal(retries.read_bytes(folder.identity), folder.identity, VERSION)
    except (FileNotFoundError, NotADirectoryError):
        state = f"has no {folder.identity.name}" if folder.path.exists() else "does not exist"
        raise InputError(f"{folder.path} {state}. Name the --out folder of a run.") from None
    except files.DamagedError as error:
        raise InputError(f"{error}. Restore it from a copy, or use another folder.") from None
    return restore(Identity, content)
