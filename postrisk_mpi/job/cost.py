"""Enter the ranks' CPU time in the run's ledgers."""

from pathlib import Path

from postrisk_mpi.models import cpu
from postrisk_mpi.models.base import Model
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store.cost import add_to_ledger


def bare_seconds(model: Model) -> float | None:
    return model.bare_seconds if isinstance(model, cpu.Timed) else None


def note_bare_run(model: Model) -> None:
    """Have the next `charge` enter the model's bare run, if it was timed."""
    if seconds := bare_seconds(model):
        cpu.spent.update({"bare": round(1e9 * seconds), "bare runs": 1})


def charge(team: Team, ledger: Path) -> None:
    """Add what the team has spent since the last time to its first rank's ledger. Collective."""
    spent = team.count(cpu.take())
    if team.leads:
        add_to_ledger(ledger, spent)
