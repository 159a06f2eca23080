"""Synthetic data: a truth, drawn from the prior or given, and noisy observations of it."""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.formats.numerals import is_number, to_number
from postrisk_mpi.formats.tables import qualifiers
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.job.overrides import as_toml
from postrisk_mpi.job.simulate import Simulated, parameter_shape, read_parameters, simulate
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store import files
from postrisk_mpi.store.spreadsheet import as_text, write_rows
from postrisk_mpi.store.summary import strict

VERSION = 1
_DRAWS = 10  # of the truth, should the model fail on the first


@dataclass(frozen=True)
class Synthetic:
    truth: Path
    observations: Path | None  # the table, or the folder of several; None for a case without [data]
    quantity: float
    hazards: tuple[bool, ...]  # whether each happens in the truth
    for_pest: bool = False
    data_file: str = ""  # what `--set data.file=` takes to run on the new tables


def _cell(text: str, column: str, table: Table) -> str:
    """Return a number with a decimal point, or a text that no spreadsheet runs as a formula."""
    if column != "name" and "," in text:
        with contextlib.suppress(ValueError):
            return f"{to_number(text, table.marks):.15g}"
    return text if is_number(text) else as_text(text)


def _write_table(path: Path, seen: Observations, values: Floats) -> None:
    """The user's table with new values, in its own units. Rows that were left out stay as they are."""
    table = seen.whole
    kept = seen.table.kept
    assert table and kept is not None
    in_file = [at for at, header in enumerate(table.headers) if header or not table.columns[at]]
    columns = [table.columns[at] for at in in_file]
    headers = [table.headers[at] for at in in_file]
    rows = [[_cell(cells[at], table.columns[at], table) for at in in_file] for cells in table.cells]
    if "value" not in columns:
        columns = [*columns, "value"]
        headers = [*headers, "value"]
        rows = [[*row, ""] for row in rows]
    marked = qualifiers.marking_columns(table, ["concentration"] * len(table))
    marking_columns = [in_file.index(at) for at in marked]
    for at, (row, value) in enumerate(zip(kept, values.tolist(), strict=True)):
        side = 0 if seen.censoring is None else seen.censoring[at]
        beyond = side * (value - seen.values[at]) > 0
        number = (float(seen.values[at]) if beyond else value) / float(seen.scales[at])
        sign = "<" if side < 0 else ">"
        rows[row][columns.index("value")] = f"{sign}{number:.12g}" if beyond else repr(number)
        for marking in marking_columns if side else ():
            rows[row][marking] = ""
    for row in seen.copies:  # with a value of its own, it would contradict the row that it repeats
        rows[row][columns.index("value")] = ""
    looks_like_comment = any(row[0].startswith("#") for row in rows)
    write_rows(path, [map(as_text, headers), *rows], quote_all=looks_like_comment)


def _truth(case: Case, given: Path | None) -> tuple[Floats, Simulated]:
    """Return the given parameters, or else the first draw on which the model works, with the result."""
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
    """Write truth.npy, truth.json and each data table with new values. No file is written over."""
    parts = case.observations.files if case.observations else ()
    table_files = _table_files(parts, out)
    truth_file = out / "truth.npy"
    facts_file = out / "truth.json"
    for path in (truth_file, facts_file, *table_files):
        if path.exists():
            raise InputError(f"{path} exists already. Remove it, or choose another --out folder.")
    for_pest = bool(case.observations and case.observations.grouped)
    if for_pest and case.observations and case.observations.censoring is not None:
        raise InputError("synth cannot make inequalities for a control file. Give those a weight of 0.")
    truth, result = _truth(case, given)
    hazard = case.problem.hazard
    quantity = result.quantity[0]
    happens = tuple(bool(hazard.score(np.array(quantity)) >= goal) for goal in hazard.goals) if hazard else ()
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Choose another --out.") from None
    with files.replacing(truth_file) as partial, open(partial, "wb") as file:
        np.save(file, truth.reshape(1, *parameter_shape(case.prior)))
    facts = {"seed": case.seed, "forward": result.forward[0], "quantity": quantity, "hazards": happens}
    files.write_text(facts_file, json.dumps(strict({"format_version": VERSION, **facts}), indent=2) + "\n")
    if not case.noise or not parts:
        return Synthetic(truth_file, None, quantity, happens)
    errors = case.noise.draw(Streams.of([0], case.seed, "errors of the truth"))[0]
    ends = np.cumsum([len(part.names) for part in parts])
    values = np.split(np.array(result.forward[0]) + errors, ends[:-1])
    for path, part, part_values in zip(table_files, parts, values, strict=True):
        _write_table(path, part, part_values)
    written = table_files[0] if len(parts) == 1 else out
    return Synthetic(truth_file, written, quantity, happens, for_pest, _data_file(case, table_files))


def _table_files(parts: Sequence[Observations], out: Path) -> list[Path]:
    """Return a file in `out` for each table, called like it. They are numbered if two would have one name."""
    names = [part.table.path.with_suffix(".csv").name for part in parts]
    if len(set(names)) < len(names):
        names = [f"{number}-{name}" for number, name in enumerate(names, 1)]
    return [out / name for name in names]


def _data_file(case: Case, paths: Sequence[Path]) -> str:
    """Return the value of data.file with these tables in place of the case's. Each keeps its own keys."""
    entries = case.document.get("data", {}).get("file")
    if not isinstance(entries, list):
        return str(paths[0].resolve())
    entries = [entry if isinstance(entry, dict) else {} for entry in entries]
    pairs = zip(entries, paths, strict=True)
    return as_toml([entry | {"file": str(path.resolve())} for entry, path in pairs])
