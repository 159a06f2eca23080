"""Files for PEST, PEST++ and pyEMU: ensembles, parameter value files, and a control file for a single run."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.pest.parameters import COLUMNS, Parameters
from postrisk_mpi.formats.pest.matrices import ENTRY, NAME_BYTES
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.store.spreadsheet import as_text

_NOPTMAX_ROW = 6  # of the classic control data


def write_ensemble(stem: Path, names: Sequence[str], values: Floats) -> None:
    """As .csv and as .jcb. Its members are called by their numbers, from 1."""
    members = [str(number) for number in range(1, len(values) + 1)]
    with open(f"{stem}.csv", "w", encoding="utf-8", newline="") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["real_name", *map(as_text, names)])
        writer.writerows([member, *row.tolist()] for member, row in zip(members, values, strict=True))
    with open(f"{stem}.jcb", "wb") as file:
        file.write(np.array([len(names), len(members), values.size], "<i4").tobytes())
        entries = np.zeros(len(names), ENTRY)
        entries["column"] = np.arange(len(names))
        for entries["row"], entries["value"] in enumerate(values):
            file.write(entries.tobytes())
        file.writelines(name.encode()[:NAME_BYTES].ljust(NAME_BYTES) for name in (*names, *members))


def write_par(path: Path, parameters: Parameters, values: Floats) -> None:
    numbers = np.column_stack([values, parameters.scales, parameters.offsets]).tolist()
    lines = (
        f"{name:<20} {' '.join(map(repr, row))}" for name, row in zip(parameters.names, numbers, strict=True)
    )
    path.write_text("\n".join(["double point", *lines, ""]), encoding="utf-8")


def _parameter_rows(parameters: Parameters, values: Floats) -> list[list[str]]:
    """The bounds are widened where the values have passed them."""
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
    """The user's control file with these initial values and NOPTMAX 0. Options would replace the values."""
    lines: list[str | None] = list(control.lines)
    for option in control.options.values():
        lines[option.number - 1] = None
    if keywords := control.sections.get("control data keyword"):
        lines[keywords.number - 1] = "* control data keyword\npestmode estimation\nnoptmax 0"
    elif control.count(_NOPTMAX_ROW, 0, "NOPTMAX"):
        line = control.sections["control data"].lines[_NOPTMAX_ROW]
        lines[line.number - 1] = re.sub(r"[+-]?\d+", "0", line.text, count=1)
    section, rows = control.sections["parameter data"], _parameter_rows(parameters, values)
    texts = [" ".join(row) for row in rows]
    if section.external:
        table = path.with_suffix(".par_data.csv")
        tied = parameters.rows.texts("partied", "")
        with open(table, "w", encoding="utf-8", newline="") as file:
            body = (
                [*map(as_text, row[:1]), *row[1:], parent] for row, parent in zip(rows, tied, strict=True)
            )
            csv.writer(file, lineterminator="\n").writerows([[*COLUMNS, "partied"], *body])
        texts = [table.name, *[""] * len(section.lines)]
    for line, text in zip(section.lines, texts, strict=False):
        lines[line.number - 1] = text or None
    path.write_text("".join(f"{line}\n" for line in lines if line is not None), encoding="utf-8")
