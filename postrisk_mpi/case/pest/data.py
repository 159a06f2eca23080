"""The data of a PEST project: its observations that have a weight, and the law of their errors."""

import difflib
import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.noise import MAX_CORRELATED
from postrisk_mpi.case.numerals import is_number
from postrisk_mpi.case.observations import Observations
from postrisk_mpi.case.pest.covariance import read_covariance
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.matrices import numbers_in, read_matrix
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.case.pest.rows import Rows, folded, require_count, section_rows
from postrisk_mpi.case.pest.sections import MAX_BYTES, ControlFile, Line
from postrisk_mpi.case.table import Table
from postrisk_mpi.case.text import read_text
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.censored import CensoredNoise
from postrisk_mpi.models.noise import Noise

COLUMNS = {"obsnme": "name", "obsval": "value", "weight": "weight", "obgnme": "group"}
_BELOW, _ABOVE = ("l_", "less", ">@"), ("g_", "greater", "<@")  # how the names of inequality groups begin


@dataclass(frozen=True, eq=False)
class Data:
    rows: Rows  # all of the control file's observations, like `names`
    names: list[str]
    used: Ints  # the row of each datum; an interval is two data
    observations: Observations | None
    noise: Noise | None


def read_data(section: PestSection, reading: Reading) -> Data:
    control = reading.control
    rows = section_rows(control, "observation data", COLUMNS, 4)
    if not control.sections["observation data"].external:
        require_count(control, control.count(1, 1, "NOBS"), "NOBS", len(rows))
    names, groups, weights = rows.unique_names("obsnme"), rows.names("obgnme"), rows.numbers("weight")
    rows.refuse(weights < 0.0, names, "its weight is negative. Give 0 to leave it out.")
    regularising = np.array([group.startswith("regul") for group in groups]) & (weights > 0.0)
    weighted = np.flatnonzero((weights > 0.0) & ~regularising)
    _note_regularisation(reading, int(regularising.sum()))
    if not len(weighted):
        if section.std or section.obscov or section.dof:
            raise InputError("model.std, obscov and dof need data, but no observation has a weight.")
        reading.notes.append("No observation has a weight, so the probability is that under the prior alone.")
        return Data(rows, names, weighted, None, None)

    own_names, own_groups = [names[at] for at in weighted], [groups[at] for at in weighted]
    stds, sources, correlation = _errors(section, reading, rows, weighted, own_names, own_groups)
    which, sides, values = _inequalities(rows, names, weighted, own_groups)
    stds, sources, used = stds[which], sources[which], weighted[which]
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
    matrix = None if correlation is None else correlation[np.ix_(which, which)]
    whole = _table(rows)
    censoring = sides if sides.any() else None
    observations = Observations(
        tuple(names[at] for at in used),
        values,
        stds,
        whole.take(used),
        censoring,
        whole,
        weighted=bool((sources == "1 / weight").any()),
        grouped=True,
        scales=(Fraction(1),) * len(used),
    )
    if censoring is None:
        return Data(rows, names, used, observations, Noise(values, stds, matrix, section.dof))
    return Data(rows, names, used, observations, CensoredNoise(values, stds, sides, matrix, section.dof))


def _note_regularisation(reading: Reading, observations: int) -> None:
    parts = [f"{counted(observations, 'observation')} in regul groups"] * bool(observations)
    if (section := reading.control.sections.get("prior information")) and section.lines:
        parts.append("the prior information")
    if parts:
        reading.notes.append(f"Not used, since the prior takes their place: {' and '.join(parts)}.")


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


def _errors(
    section: PestSection, reading: Reading, rows: Rows, weighted: Ints, names: list[str], groups: list[str]
) -> tuple[Floats, np.ndarray, Floats | None]:
    """Each std, where it is from, and the correlation matrix if there is one."""
    stated = rows.numbers("standard_deviation", 0.0)[weighted]
    stds = np.where(stated > 0.0, stated, 1.0 / rows.numbers("weight")[weighted])
    sources = np.where(stated > 0.0, "the column standard_deviation", "1 / weight").astype(object)
    blocks = []
    if path := reading.option_file("obscov", section.obscov):
        stds, sparse = read_covariance(path, reading.control, names, "weighted observation", reading.files)
        sources[:] = f"from {path.name}"
        blocks = [(np.arange(len(names)), sparse)] if sparse.count_nonzero() > len(names) else []
    for line in [] if path else _groups_with_matrix(reading.control):
        if len(members := np.flatnonzero(np.array(groups) == folded(line.words[0]))):
            covariance = _group_covariance(reading, line, len(members))
            stds[members], sources[members] = np.sqrt(np.diag(covariance)), "from their group's matrix"
            blocks.append((members, covariance / np.outer(stds[members], stds[members])))
    if blocks and len(names) > MAX_CORRELATED:
        raise InputError(
            f"model.control: {len(names):,} observations are more than the limit of {MAX_CORRELATED:,} for "
            "correlated errors. Give fewer of them a weight."
        )
    correlation = np.eye(len(names)) if blocks else None
    for members, block in blocks:
        assert correlation is not None
        correlation[np.ix_(members, members)] = block if isinstance(block, np.ndarray) else block.toarray()
    return stds, sources, correlation


def _groups_with_matrix(control: ControlFile) -> list[Line]:
    """In PEST, a group's name may be followed by a target for its misfit, and by a covariance file."""
    section = control.sections.get("observation groups")
    lines = section.lines if section and not section.external else []
    return [line for line in lines if len(line.words) > 1 and not is_number(line.words[-1])]


def _group_covariance(reading: Reading, line: Line, size: int) -> Floats:
    """In the order of the group's observations. The file may hold the numbers alone."""
    path = reading.control.existing(line.words[-1], line.number)
    reading.files.append(path)
    try:
        values = numbers_in(read_text(path, MAX_BYTES))
    except ValueError:
        values = read_matrix(path).values.toarray().ravel()
    if len(values) != size**2 or not (values[:: size + 1] > 0.0).all():
        raise reading.control.error(
            line.number,
            f"{path.name} must be a covariance matrix of {size} x {size}, for the group's data.",
        )
    return values.reshape(size, size)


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
