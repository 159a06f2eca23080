"""run.json: the case, seed and input files of a run, so that it is never resumed or pooled with others.

Files count by their content and the case by its checked keys. So comments, layout and the place of the
folders do not matter, and neither do the keys that only say how to operate the models.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.models import versions
from postrisk_mpi.smc.heuristics import DEFAULT_BUDGET
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.store import files, retries, warning_codes
from postrisk_mpi.store.folder import Folder

VERSION = 1
Method = Literal["run", "mcmc", "pool"]  # the command that made the folder
_OPERATIONAL = {
    f"{table}.{key}"
    for table in ("model", "screen")
    for key in ("scratch", "bin", "time_limit", "max_failed")
}


def flatten(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The keys that decide the result, by their dotted names."""
    for key, value in document.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        elif value is not None and prefix + key not in _OPERATIONAL and prefix + key != "seed":
            yield prefix + key, value


def _sets_goal(key: str) -> bool:
    return key.startswith(("hazard.", "risk.levels"))


def _sets_forecast(key: str) -> bool:
    """Whether only the second stage depends on a key."""
    starts = (
        "model.quantity",
        "model.forecast.",
        "model.labels.quantity.",
        "screen.quantity",
        "screen.forecast.",
    )
    return _sets_goal(key) or key.startswith(starts)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _shown(value: object) -> str:
    text = "not given" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


@dataclass(frozen=True)
class Identity:
    method: Method
    seed: int
    keys: dict[str, Any]  # from `flatten`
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
        """The `changes` that keep this from using the posterior of `earlier`.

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
        files = {name for name in earlier.forecast_inputs if name not in self.inputs}.union(
            self.forecast_inputs
        )
        new, old = (
            replace(
                one,
                keys={key: value for key, value in one.keys.items() if key not in free},
                inputs={name: digest for name, digest in one.inputs.items() if name not in files},
            )
            for one in (self, earlier)
        )
        found = new.changes(old)
        # A forecast model can add active cells. Version 0.1 did not record them.
        has_model = any(key.startswith("model.forecast.") for key in (*self.keys, *earlier.keys))
        if earlier.cells is None and has_model and self.question != earlier.question:
            return found or self.changes(earlier, goal=False)
        if not found and earlier.cells not in (None, self.cells):
            return ["the forecast model has other active cells, so the field has too"]
        return found

    def _has_more_budget(self, earlier: "Identity") -> bool:
        """With a target accuracy or a fixed population, the budget also sets the sizes of the first stage."""
        sized = any(key.startswith("sampler.") or key.endswith("steps") for key in earlier.keys)
        before = earlier.keys.get("sampler.budget", math.inf if sized else DEFAULT_BUDGET)
        fixed = {"sampler.target_cov", "posterior.resample_below"} & set(self.keys)
        return not fixed and self.keys.get("sampler.budget", 0) > before

    def changes(self, earlier: "Identity", goal: bool = True, seed: bool = True) -> list[str]:
        """What differs from `earlier`, in words. The thresholds, or the seed, can be left out."""
        found = []
        if self.method != earlier.method:
            found.append(f"the command was `postrisk {earlier.method}` and is now `postrisk {self.method}`")
        if seed and self.seed != earlier.seed:
            found.append(f"the seed was {earlier.seed} and is now {self.seed}")
        for key in sorted({*self.keys, *earlier.keys}):
            old, new = earlier.keys.get(key), self.keys.get(key)
            if old != new and (goal or not _sets_goal(key)):
                found.append(f"{key} was {_shown(old)} and is now {_shown(new)}")
        for name in sorted({*self.inputs, *earlier.inputs}):
            if name not in earlier.inputs:
                found.append(f"{name} was not used before")
            elif name not in self.inputs:
                found.append(f"{name} is no longer used")
            elif self.inputs[name] != earlier.inputs[name]:
                found.append(f"{name} has changed")
        return found


def listed(changes: list[str], most: int = 12) -> str:
    """Changes as the lines of a message."""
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
    hazard = content["hazard"] and Hazard(content["hazard"]["kind"], tuple(content["hazard"]["thresholds"]))
    names = ("repeats", "overrides", "forecast_inputs", "forecasts", "replacements")
    lists = {name: tuple(content.get(name, ())) for name in names}
    lists["warnings"] = warning_codes.restored(content)
    content.pop("warning_codes", None)
    executables = tuple(versions.Executable(**stored) for stored in content.get("executables", ()))
    return Identity(**{**content, **lists, "hazard": hazard, "executables": executables})
