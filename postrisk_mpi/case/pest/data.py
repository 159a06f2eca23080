"""The data of a PEST project: its observations that have a weight, and the law of their errors."""

import difflib
import fnmatch
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.noise import FROM_WEIGHT, read_errors
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.rows import Rows, folded, require_count, section_rows
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.censored import CensoredNoise
from postrisk_mpi.models.noise import Noise

COLUMNS = {"obsnme": "name", "obsval": "value", "weight": "weight", "obgnme": "group"}
_BELOW, _ABOVE = ("l_", "less", ">@"), ("g_", "greater", "<@")  # how the names of inequality groups begin


@dataclass(frozen=True, eq=False)
class Data:
    rows: Rows  # all of the control file's observations, like `names`
    names: list[str]
    used: Ints  # the row of each datum; an interval is two data
    regularising: int  # how many have a weight, but are in a regul group
    observations: Observations | None
    noise: Noise | None


def observation_rows(control: ControlFile) -> Rows:
    rows = section_rows(control, "observation data", COLUMNS, 4)
    if not control.sections["observation data"].external:
        require_count(control, control.count(1, 1, "NOBS"), "NOBS", len(rows))
    rows.refuse(
        rows.numbers("weight") < 0.0,
        rows.unique_names("obsnme"),
        "its weight is negative. Give 0 to leave it out.",
    )
    return rows


def read_data(section: PestSection, reading: Reading, rows: Rows, left_out: Collection[str]) -> Data:
    """The observations named in `left_out` are no data, whatever their weight."""
    names = rows.names("obsnme")
    groups = rows.names("obgnme")
    has_weight = (rows.numbers("weight") > 0.0) & np.array([name not in left_out for name in names])
    regularises = has_weight & np.array([group.startswith("regul") for group in groups])
    regularising = int(regularises.sum())
    weighted = np.flatnonzero(has_weight & ~regularises)
    if not len(weighted):
        if section.std or section.obscov or section.dof:
            raise InputError("model.std, obscov and dof need data, but no observation is a datum.")
        reading.notes.append("No observation is a datum, so the probability is that under the prior alone.")
        return Data(rows, names, weighted, regularising, None, None)

    which, sides, limits = _inequalities(rows, names, weighted, [groups[at] for at in weighted])
    errors = read_errors(section, reading, rows, weighted, which[sides != 0])
    values = np.where(sides == 0, errors.values[which], limits)
    stds = errors.stds[which]
    sources = errors.sources[which]
    used = weighted[which]
    _set_by_group(section, [groups[at] for at in used], values, stds, sources)
    rows.refuse(
        np.isin(range(len(rows)), used[stds == 0.0]), names, "model.std gives 0 % of it. Give a number."
    )
    kinds, counts = np.unique(sources, return_counts=True)
    reading.notes.append(
        f"The data are {counted(len(weighted), 'observation')} with a weight, of {len(rows):,}. The std is "
        + ", and ".join(f"{kind} for {count:,}" for kind, count in zip(kinds, counts, strict=True))
        + f". {len(np.unique(which[sides != 0])):,} are inequalities" * bool(sides.any())
        + "."
    )
    matrix = None if errors.correlation is None else errors.correlation[np.ix_(which, which)]
    if matrix is not None:
        reading.notes.append("The errors of the data are correlated.")
    whole = _table(rows)
    censoring = sides if sides.any() else None
    observations = Observations(
        tuple(names[at] for at in used),
        values,
        stds,
        whole.take(used),
        censoring,
        whole,
        weighted=bool((sources == FROM_WEIGHT).any()),
        grouped=True,
        scales=(Fraction(1),) * len(used),
    )
    if censoring is None:
        noise = Noise(values, stds, matrix, section.dof)
    else:
        noise = CensoredNoise(values, stds, sides, matrix, section.dof)
    return Data(rows, names, used, regularising, observations, noise)


def _table(rows: Rows) -> Table:
    """All the observations, under the roles of a data table. The group stands for the kind."""
    headers = (*COLUMNS, *["standard_deviation"] * rows.has("standard_deviation"))
    columns = [rows.texts(header, "") if header != "obgnme" else rows.names(header) for header in headers]
    roles = ("name", "value", "weight", "kind", "std")[: len(headers)]
    lines = [line for table in rows.tables for line in table.lines]
    return Table(
        rows.tables[0].path, roles, list(map(list, zip(*columns, strict=True))), lines, headers=headers
    )


def _inequalities(
    rows: Rows, names: list[str], weighted: Ints, groups: list[str]
) -> tuple[Ints, Ints, Floats]:
    """For each datum: which weighted observation it is, the side of its value that it lies on, that value."""
    values, found = rows.numbers("obsval"), []
    lowest, highest = rows.numbers("greater_than", np.nan), rows.numbers("less_than", np.nan)
    rows.refuse(lowest > highest, names, "greater_than is above less_than. Exchange them.")
    for which, (row, group) in enumerate(zip(weighted, groups, strict=True)):
        side = group.startswith(_ABOVE) - group.startswith(_BELOW)
        limits = [(which, 1, lowest[row]), (which, -1, highest[row])] if not side else []
        found += [limit for limit in limits if not np.isnan(limit[2])] or [(which, side, values[row])]
    table = np.array(found)
    return table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2].copy()


def _set_by_group(
    section: PestSection, groups: Sequence[str], values: Floats, stds: Floats, sources: np.ndarray
) -> None:
    """A key with * or ? stands for all groups that it fits. A group's own name comes before such a key."""
    known = list(dict.fromkeys(groups))
    for key, size in sorted(section.std.items(), key=lambda item: folded(item[0]) in known):
        pattern = folded(key)
        if not (fitting := [pattern] if pattern in known else fnmatch.filter(known, pattern)):
            near = difflib.get_close_matches(pattern, known, 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"They are {', '.join(known[:12])}."
            raise InputError(f"model.std: no group with a weight is called {key!r}. {remedy}")
        members = np.isin(groups, fitting)
        stds[members] = (
            np.abs(values[members]) * float(size.strip(" %")) / 100 if isinstance(size, str) else size
        )
        sources[members] = "from model.std"
