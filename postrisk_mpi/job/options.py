"""How a job is to be run. None of this changes what a repeat finds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from postrisk_mpi.errors import InputError

MOST_REPEATS = 100_000


@dataclass(frozen=True)
class Options:
    out: Path
    method: Literal["run", "mcmc"] = "run"
    repeats: int | None = None  # None: as many as the folder was last given, or one
    first_repeat: int | None = None
    checkpoint_every: float = 600.0  # seconds
    side_by_side: int | None = None  # repeats at work at one time; None lets the job choose
    keep_bytes: float = 20e9  # for the posteriors of finished repeats

    def __post_init__(self) -> None:
        for name in ("repeats", "first_repeat", "side_by_side"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int) or value < 1):
                raise InputError(f"{name} is {value!r}. Give a whole number, 1 or more.")
        if (self.repeats or 1) > MOST_REPEATS:
            raise InputError(
                f"{self.repeats:,} repeats are more than the limit of {MOST_REPEATS:,} a folder."
            )
        if not (seconds := self.checkpoint_every) > 0:
            raise InputError(f"The time between checkpoints is {seconds} s. It must be above 0.")
