"""Run a case's model on given parameter sets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parameters import count_cells
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.joint import fields_of


@dataclass(frozen=True)
class Simulated:
    forward: list[list[float] | None]  # None for a failed run
    quantity: list[float]  # NaN for a failed run, +inf for a breakthrough that never comes
    failures: list[str]  # one phrase for each failed run


def parameter_shape(prior: Prior) -> tuple[int, ...]:
    """Return the shape of one set in a file: the grid's, or flat where there is more than one field."""
    fields = fields_of(prior)
    if len(fields) == 1 and not prior.names:
        return fields[0].grid.shape
    return (count_cells(fields) + len(prior.names),)


def _contents(prior: Prior) -> str:
    """Return what a flat row holds, if it has several parts."""
    parts = [
        f"{field.grid.size} {'periods' if field.in_time else 'cells'} of {field.name or 'the field'}"
        for field in fields_of(prior)
    ]
    if prior.names:
        parts.append("the scalars")
    return f": {', then '.join(parts)}" if len(parts) > 1 else ""


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def read_parameters(path: Path, prior: Prior, team: Team) -> Floats:
    """Return this rank's share of the sets in a .npy file, one a row. Collective."""
    shape = parameter_shape(prior)
    size = int(np.prod(shape))
    try:
        stored: np.ndarray = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"--parameters or --truth: cannot read {path}: {error.strerror}.") from None
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is no .npy file of numbers ({error}). Write it with numpy.save.") from None
    if stored.dtype.kind not in "fiu":
        raise InputError(f"{path} holds values of type {stored.dtype}. Give real numbers.")
    if not (stored.ndim and _squeezed(stored.shape[1:]) in (_squeezed(shape), (size,))):
        if _squeezed(stored.shape) != _squeezed(shape):
            raise InputError(
                f"{path} has the shape {stored.shape}, but this case needs "
                f"(sets, {', '.join(map(str, shape))}){_contents(prior)}."
            )
        stored = stored[None]
    share = team.share(len(stored))
    rows = np.array(stored[share], np.float64, order="C").reshape(-1, size)
    for field in fields_of(prior):
        if field.grid.active is not None:
            unused = field.first + np.flatnonzero(~field.grid.active)
            rows[:, unused] = np.where(np.isfinite(rows[:, unused]), rows[:, unused], 0.0)
    faulty = team.gather(share.start + np.flatnonzero(~np.isfinite(rows).all(axis=1)))
    if len(faulty):
        raise InputError(f"{path}: set {faulty[0] + 1} holds a value that is not finite. Give numbers only.")
    return rows


def simulate(case: Case, rows: Floats) -> Simulated:
    """Return the predictions and the quantity of each row of parameters.

    Without data there is nothing to predict, and a set's `forward` only says whether its run failed.
    """
    model = case.model
    quantity = []
    failures: list[str] = []
    forward: list[list[float] | None] = []
    for first in range(0, len(rows), model.batch):
        batch = rows[first : first + model.batch]
        if case.observations:
            runs = model.forward(batch)
            forward += [None if np.isnan(row).any() else row.tolist() for row in runs.values]
            failures += runs.causes
        runs = model.quantity(batch)  # at once, since an executable can go on from its last run
        quantity += runs.values.tolist()
        failures += runs.causes if case.problem.hazard else ()
    if not case.observations:
        forward = [None if np.isnan(value) else [] for value in quantity]
    return Simulated(forward, quantity, failures)


def simulate_file(case: Case, path: Path, team: Team) -> Simulated:
    """Like `simulate` for the sets in a .npy file, which the ranks share. Collective."""
    parts = team.collect(simulate(case, read_parameters(path, case.prior, team)))
    return Simulated(
        [row for part in parts for row in part.forward],
        [value for part in parts for value in part.quantity],
        [cause for part in parts for cause in part.failures],
    )
