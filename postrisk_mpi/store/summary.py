"""summary.json: the answer, as strict JSON.

It holds no time and no count of ranks, so two runs of one case and seed give the same bytes. The cost is
measured, and so comes from the folder's ledgers.
"""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.versions import Executable
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.store import files, retries, warning_codes
from postrisk_mpi.store.cost import Cost, read_cost
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.records import restore

VERSION = 1
# "killed" is never written: a reader says it of a run that is "running" although no job holds its folder.
Status = Literal["complete", "running", "stopped", "failed", "killed"]


@dataclass(frozen=True)
class Estimate:
    """The probability of one hazard. Numbers are None until a repeat has got this far."""

    threshold: float | tuple[float, float]  # two numbers for `between`
    probability: float | None  # the mean of `repeats`
    cov: float | None  # its relative standard error
    interval: tuple[float, float] | None  # 95 %
    repeats: tuple[float, ...]
    upper_bound: float | None  # at 95 % confidence; given where no particle reached the hazard
    rules_out: float | None = None  # a broad pathway of a higher probability would have been found
    caveat: str | None = None  # a sentence, where that is above the probability
    with_failures: float | None = None  # the probability if failed model runs are hazardous
    rarest_level: float | None = None  # that was reached, where the hazard was not
    rarest_probability: float | None = None  # of that level


@dataclass(frozen=True)
class Way:
    """One of the distinct ways to the rarest hazard that was reached."""

    threshold: float | tuple[float, float]
    share: float  # of the hazard's probability
    probability: float
    realisations: tuple[int, ...]  # their numbers, from 1


@dataclass(frozen=True)
class Counts:
    """Model runs, over all repeats."""

    forward: int
    quantity: int
    failed: int
    runs: int  # counts a parameter set once, whichever of forward and quantity it was used for
    screen: int
    search: int = 0  # the part of `runs` that looked for other ways to the hazard
    twin: int = 0  # runs of the twin, which are not among `runs`
    further: int = 0  # runs of executables for the quantity of a set that is among `runs` already
    uncounted: str | None = None  # a sentence on the runs of executables that are in none of these


@dataclass(frozen=True)
class Forecast:
    """One of several forecasts that share a posterior. Its folder has the whole summary."""

    name: str
    folder: str  # from the run's
    status: Status
    hazard_kind: Literal["above", "below", "between"] | None
    hazards: tuple[Estimate, ...]
    warnings: tuple[CodedWarning, ...]
    runs: int  # of the model, with those of the shared first stage


@dataclass(frozen=True)
class Summary:
    """What a run has found, as summary.json and the Python API give it."""

    status: Status
    hazard_kind: Literal["above", "below", "between"] | None
    hazards: tuple[Estimate, ...]  # in the case file's order
    log_evidence: float | None
    evaluations: Counts
    failures: dict[str, int]  # failed model runs by cause
    warnings: tuple[CodedWarning, ...]
    levels: tuple[float, ...]  # of the first repeat
    diagnostics: dict[str, float | None]  # of the first repeat, such as R-hat
    repeats: int  # asked for
    finished_repeats: int
    seeds: tuple[int, ...]  # more than one only in pooled results
    version: str  # of postrisk
    ways: tuple[Way, ...] = ()  # the likeliest first
    forecasts: tuple[Forecast, ...] = ()  # all of them; the other attributes are about the first
    executables: tuple[Executable, ...] = ()  # all that have made results, the earliest first
    cost: Cost | None = field(default=None, compare=False)  # of all jobs and forecasts in the folder

    def to_json(self) -> str:
        data = {"format_version": VERSION, **asdict(self, dict_factory=_with_codes)}
        del data["cost"]
        return json.dumps(strict(data), indent=2, allow_nan=False) + "\n"

    @staticmethod
    def from_json(text: str | bytes, path: Path) -> "Summary":
        try:
            data = json.loads(text)
            files.check_version(path, data["format_version"], VERSION)
            return restore(Summary, data)
        except (ValueError, KeyError, TypeError, files.DamagedError):
            raise InputError(f"{path} is no summary of postrisk, or has been altered.") from None


def _with_codes(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a record as a dict, in which any warnings are followed by their codes."""
    record: dict[str, Any] = {}
    for name, value in items:
        record |= warning_codes.stored(value) if name == "warnings" else {name: value}
    return record


def strict(value: Any) -> Any:
    """Replace infinities and NaN, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(path: Path, summary: Summary) -> None:
    files.write_text(path, summary.to_json())


def read_summary(path: Path) -> Summary | None:
    """Return the summary; None if the run has not written one yet."""
    try:
        summary = Summary.from_json(retries.read_bytes(path), path)
    except FileNotFoundError:
        return None
    return replace(summary, cost=read_cost(Folder(path.parent)))
