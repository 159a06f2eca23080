"""What the jobs in a folder have cost: their CPU time, in bare runs of the user's model.

Each rank that leads a group keeps a ledger of its own, so no file has two writers. A ledger holds
nanoseconds and counts, under the names of `models.cpu.spent`.
"""

import contextlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.errors import PostriskError
from postrisk_mpi.store import files
from postrisk_mpi.store.folder import Folder

VERSION = 1


@dataclass(frozen=True)
class Cost:
    """The last four are in bare runs."""

    cpu_seconds: float
    bare_seconds: float  # of one bare run
    total: float
    model: float
    twin: float
    rest: float

    @staticmethod
    def of(total: float, model: float, twin: float, bare: float) -> "Cost":
        """From CPU seconds."""
        rest = max(total - model - twin, 0.0)
        return Cost(total, bare, total / bare, model / bare, twin / bare, rest / bare)


def _read(ledger: Path) -> Counter[str]:
    """A lost or damaged ledger counts as empty: no answer depends on it."""
    with contextlib.suppress(OSError, PostriskError):
        return Counter(files.unseal(ledger.read_bytes(), ledger, VERSION))
    return Counter()


def add_to_ledger(ledger: Path, spent: Counter[str]) -> None:
    with contextlib.suppress(PostriskError), files.replacing(ledger, durable=False) as partial:
        partial.write_text(files.seal(_read(ledger) + spent, VERSION))


def read_spent(folder: Folder) -> Counter[str]:
    """Return the sum of the folder's ledgers."""
    with contextlib.suppress(OSError):
        return sum(map(_read, folder.checkpoints.glob(folder.ledger("*").name)), Counter())
    return Counter()


def read_cost(folder: Folder) -> Cost | None:
    """A model that was not timed as the user made it has the mean of its runs as its bare run."""
    spent = read_spent(folder)
    if spent["bare runs"]:
        bare = spent["bare"] / spent["bare runs"]
    else:
        bare = spent["model"] / max(spent["model forward"], spent["model quantity"], 1)
    if not bare:
        return None
    return Cost.of(spent["total"] / 1e9, spent["model"] / 1e9, spent["twin"] / 1e9, bare / 1e9)
