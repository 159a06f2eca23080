"""The data of a PEST project: its observations that have a weight, and the law of their errors."""

import fnmatch
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.pest.noise import FROM_WEIGHT, Errors, read_errors
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.names import folded, guess
from postrisk_mpi.models.censored import CensoredNoise
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.store.site import CORRELATED_ERRORS


class Data(NamedTuple):
    names: list[str]  # of each datum's observation; one that gives an interval is two data
    regularising: int  # how many observations have a weight, but are in a regul group
    observations: Observations | None = None
    noise: Noise | None = None


def read_data(reading: Reading, forecasts: Collection[str]) -> Data:
    """Return the observations with a weight, but for `forecasts` and regularisation.

    Where nothing is fitted, as in `postrisk simulate`, those forecasts are predicted beside the data.
    """
    section = reading.section
    observed = reading.observed
    is_datum = np.array([name not in forecasts for name in observed.names], np.bool_)
    regularises = np.array([group.startswith("regul") for group in observed.groups], np.bool_)
    has_weight = observed.weights > 0.0
    regularising = int(np.count_nonzero(has_weight & is_datum & regularises))
    if reading.context.needs_values:
        has_weight &= is_datum
    rows = np.flatnonzero(has_weight & ~regularises)
    if not is_datum[rows].any():
        reading.note("No observation is a datum, so the probability is that under the prior alone.")
    if not len(rows):
        if section.std or section.obscov or section.dof:
            raise InputError("model.std, obscov and dof need data, but no observation is a datum.")
        return Data([], regularising)

    which, sides, limits = observed.statements(rows)
    errors = read_errors(reading, rows, np.flatnonzero(is_datum[rows]), which[sides != 0]).take(which)
    errors.values = np.where(sides == 0, errors.values, limits)
    _set_by_group(errors, section.std)
    used = rows[which]
    is_exact = np.isin(range(len(observed.names)), used[errors.stds == 0.0])
    observed.rows.refuse(is_exact, observed.names, "model.std gives 0 % of it. Give a number.")
    _describe(reading, errors, used, sides, is_datum[used])

    whole = observed.table()
    names = errors.names.tolist()
    observations = Observations(
        tuple(names),
        errors.values,
        errors.stds,
        whole.take(used),
        sides if sides.any() else None,
        whole,
        weighted=bool((errors.sources[is_datum[used]] == FROM_WEIGHT).any()),
        grouped=True,
        scales=(Fraction(1),) * len(used),
    )
    if sides.any():
        noise: Noise = CensoredNoise(errors.values, errors.stds, sides, errors.correlation, section.dof)
    else:
        noise = Noise(errors.values, errors.stds, errors.correlation, section.dof)
    return Data(names, regularising, observations, noise)


def _describe(reading: Reading, errors: Errors, rows: Ints, sides: Ints, is_datum: Bools) -> None:
    """Note how many data there are, and where their errors are from."""
    if is_datum.any():
        sources, counts = np.unique(errors.sources[is_datum], return_counts=True)
        stds = ", and ".join(f"{source} for {count:,}" for source, count in zip(sources, counts, strict=True))
        data = counted(len(set(rows[is_datum])), "observation")
        text = f"The data are {data} with a weight, of {len(reading.observed.names):,}. The std is {stds}."
        if inequalities := len(set(rows[is_datum & (sides != 0)])):
            text += f" {inequalities:,} are inequalities."
        reading.note(text)
    if errors.correlation is not None:
        reading.note(CORRELATED_ERRORS)
    if forecasts := len(set(rows[~is_datum])):
        reading.note(f"The predictions also hold {counted(forecasts, 'forecast')} with a weight.")


def _set_by_group(errors: Errors, sizes: dict[str, float | str]) -> None:
    """Apply model.std. A key with * or ? stands for all groups that it fits, unless they have their own."""
    known = list(dict.fromkeys(errors.groups.tolist()))
    for key, size in sorted(sizes.items(), key=lambda item: folded(item[0]) in known):
        pattern = folded(key)
        if not (fitting := [pattern] if pattern in known else fnmatch.filter(known, pattern)):
            remedy = guess(pattern, known, f"They are {', '.join(known[:12])}.")
            raise InputError(f"model.std: no group with a weight is called {key!r}. {remedy}")
        members = np.isin(errors.groups, fitting)
        if isinstance(size, str):
            errors.stds[members] = np.abs(errors.values[members]) * float(size.strip(" %")) / 100
        else:
            errors.stds[members] = size
        errors.sources[members] = "from model.std"
