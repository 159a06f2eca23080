"""Synthetic data: a truth, drawn from the prior or given, and noisy observations of it."""

import contextlib
import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import qualifiers
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.numerals import is_number, to_number
from postrisk_mpi.case.observations import Observations
from postrisk_mpi.case.table import Table
from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.job.simulate import Simulated, parameter_shape, read_parameters, simulate
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store import files
from postrisk_mpi.store.spreadsheet import as_text
from postrisk_mpi.store.summary import strict

VERSION = 1
_DRAWS = 10  # of the truth, should the model fail on the first


@dataclass(frozen=True)
class Synthetic:
    truth: Path
    observations: Path | None  # None for a case without [data]
    quantity: float
    hazards: tuple[bool, ...]  # whether each happens in the truth
    for_pest: bool = False


def _cell(text: str, column: str, table: Table) -> str:
    """A number gets a decimal point. Text that a spreadsheet would run as a formula is marked as text."""
    if column != "name" and "," in text:
        with contextlib.suppress(ValueError):
            return f"{to_number(text, table.marks):.15g}"
    return text if is_number(text) else as_text(text)


def _write_table(path: Path, seen: Observations, values: Floats) -> None:
    """The user's table with new values, in its own units. Rows that were left out stay as they are."""
    table, kept = seen.whole, seen.table.kept
    assert table and kept is not None
    in_file = [at for at, header in enumerate(table.headers) if header or not table.columns[at]]
    columns, headers = [table.columns[at] for at in in_file], [table.headers[at] for at in in_file]
    rows = [[_cell(cells[at], table.columns[at], table) for at in in_file] for cells in table.cells]
    if "value" not in columns:
        columns, headers, rows = [*columns, "value"], [*headers, "value"], [[*row, ""] for row in rows]
    marked = qualifiers.marking_columns(table, ["concentration"] * len(table))
    marking_columns = [in_file.index(at) for at in marked]
    for at, (row, value) in enumerate(zip(kept, values.tolist(), strict=True)):
        side = 0 if seen.censoring is None else seen.censoring[at]
        beyond = side * (value - seen.values[at]) > 0
        number = (float(seen.values[at]) if beyond else value) / float(seen.scales[at])
        rows[row][columns.index("value")] = (
            f"{'<' if side < 0 else '>'}{number:.12g}" if beyond else repr(number)
        )
        for marking in marking_columns if side else ():
            rows[row][marking] = ""
    quoting = csv.QUOTE_ALL if any(row[0].startswith("#") for row in rows) else csv.QUOTE_MINIMAL
    with files.replacing(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n", quoting=quoting).writerows([map(as_text, headers), *rows])  # type: ignore[arg-type]


def _truth(case: Case, given: Path | None) -> tuple[Floats, Simulated]:
    for draw in range(1 if given else _DRAWS):
        if given:
            truth = read_parameters(given, case.prior, Team.alone())
            if len(truth) != 1:
                raise InputError(f"--truth {given} holds {len(truth)} parameter sets. Give one.")
        else:
            truth = case.prior.parameters(case.prior.draw(Streams.of([draw], case.seed, "truth")))
        if not (result := simulate(case, truth)).failures:
            return truth, result
    tried = str(given) if given else f"each of {_DRAWS} draws from the prior"
    raise RunError(f"The model failed on {tried}: {result.failures[0]}.")


def synthesise(case: Case, out: Path, given: Path | None = None) -> Synthetic:
    """Write truth.npy, truth.json and the data table with new values. No file is written over."""
    table = case.observations.table if case.observations else None
    truth_file, facts_file = out / "truth.npy", out / "truth.json"
    table_file = out / table.path.with_suffix(".csv").name if table else None
    for path in filter(None, (truth_file, facts_file, table_file)):
        if path.exists():
            raise InputError(f"{path} exists already. Remove it, or choose another --out folder.")
    for_pest = bool(case.observations and case.observations.grouped)
    if for_pest and case.observations and case.observations.censoring is not None:
        raise InputError("synth cannot make inequalities for a control file. Give those a weight of 0.")
    truth, result = _truth(case, given)
    hazard, quantity = case.problem.hazard, result.quantity[0]
    happens = tuple(bool(hazard.score(np.array(quantity)) >= goal) for goal in hazard.goals) if hazard else ()
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Choose another --out.") from None
    with files.replacing(truth_file) as partial, open(partial, "wb") as file:
        np.save(file, truth.reshape(1, *parameter_shape(case.prior)))
    facts = {"seed": case.seed, "forward": result.forward[0], "quantity": quantity, "hazards": happens}
    files.write_text(facts_file, json.dumps(strict({"format_version": VERSION, **facts}), indent=2) + "\n")
    if case.observations and table_file and case.noise:
        errors = case.noise.draw(Streams.of([0], case.seed, "errors of the truth"))[0]
        _write_table(table_file, case.observations, np.array(result.forward[0]) + errors)
    return Synthetic(truth_file, table_file, quantity, happens, for_pest)
