"""Files for PEST, PEST++ and pyEMU: ensembles, parameter value files, and a control file for a single run."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.pest.matrices import write_jcb
from postrisk_mpi.formats.pest.parameters import COLUMNS, Parameters
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.store.spreadsheet import as_text

_NOPTMAX_ROW = 6  # of the classic control data


def write_ensemble(stem: Path, names: Sequence[str], values: Floats) -> None:
    """Write it as .csv and as .jcb. Its members are called by their numbers, from 1."""
    members = [str(number) for number in range(1, len(values) + 1)]
    rows = ([member, *row.tolist()] for member, row in zip(members, values, strict=True))
    _write_csv(Path(f"{stem}.csv"), ["real_name", *map(as_text, names)], rows)
    write_jcb(Path(f"{stem}.jcb"), members, names, values)


def _write_csv(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def write_par(path: Path, parameters: Parameters, values: Floats) -> None:
    numbers = np.column_stack([values, parameters.scales, parameters.offsets]).tolist()
    lines = (
        f"{name:<20} {' '.join(map(repr, row))}" for name, row in zip(parameters.names, numbers, strict=True)
    )
    path.write_text("\n".join(["double point", *lines, ""]), encoding="utf-8")


def _parameter_rows(parameters: Parameters, values: Floats) -> list[list[str]]:
    """Return the cells of the parameter data. The bounds are widened where the values have passed them."""
    lower, upper = np.minimum(parameters.lower, values), np.maximum(parameters.upper, values)
    numbers = {"parval1": values, "parlbnd": lower, "parubnd": upper}
    numbers |= {"scale": parameters.scales, "offset": parameters.offsets}
    blanks = {"parchglim": "relative", "dercom": "1"}
    columns = [
        list(map(repr, numbers[name].tolist()))
        if name in numbers
        else parameters.rows.texts(name, blanks.get(name))
        for name in COLUMNS
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def write_control(path: Path, control: ControlFile, parameters: Parameters, values: Floats) -> None:
    """Write the user's control file with these initial values, NOPTMAX 0, and no option to replace them."""
    lines: list[str | None] = list(control.lines)
    for option in control.options.values():
        lines[option.number - 1] = None
    if keywords := control.sections.get("control data keyword"):
        lines[keywords.number - 1] = "* control data keyword\npestmode estimation\nnoptmax 0"
    elif control.count(_NOPTMAX_ROW, 0, "NOPTMAX"):
        line = control.sections["control data"].lines[_NOPTMAX_ROW]
        lines[line.number - 1] = re.sub(r"[+-]?\d+", "0", line.text, count=1)
    section = control.sections["parameter data"]
    rows = _parameter_rows(parameters, values)
    texts = [" ".join(row) for row in rows]
    if section.external:
        table = path.with_suffix(".par_data.csv")
        tied = parameters.rows.texts("partied", "")
        body = ([as_text(row[0]), *row[1:], parent] for row, parent in zip(rows, tied, strict=True))
        _write_csv(table, [*COLUMNS, "partied"], body)
        texts = [table.name, *[""] * len(section.lines)]
    for line, text in zip(section.lines, texts, strict=False):
        lines[line.number - 1] = text or None
    path.write_text("".join(f"{line}\n" for line in lines if line is not None), encoding="utf-8")
