"""The model of a PEST project: its templates, commands and instruction files, as a `CommandModel`."""

import difflib
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.archived import plan_update
from postrisk_mpi.case.command import instruction_readers, reading_job, require_room
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.pest import folder
from postrisk_mpi.case.pest.commands import Shell, shell_command
from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.parameters import Parameters
from postrisk_mpi.case.pest.precision import model_values
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.rows import Rows, inline_table, require_count, section_rows
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.formats.pest.templates import Style, Template, narrowest, parse_template
from postrisk_mpi.formats.text import read_bytewise
from postrisk_mpi.models.command.instructions import parse_instructions
from postrisk_mpi.models.command.mirror import Mirror
from postrisk_mpi.models.command.model import Command, Inputs, Job
from postrisk_mpi.models.scratch import default_root
from postrisk_mpi.priors.base import Prior

T = TypeVar("T")
_COLUMNS = {"pest_file": "pest_file", "model_file": "model_file"}


class FilePair(NamedTuple):
    pest_file: Path
    model_file: Path


@dataclass(frozen=True)
class Interface:
    mirror: Mirror
    working_folder: Path  # within the mirror
    inputs: Inputs
    forward: Job
    quantity: Job | None
    files: list[Path]  # all that a run depends on


def _file_rows(control: ControlFile) -> tuple[Rows, Rows]:
    """Of the templates, and of the instruction files."""
    if "model input/output" not in control.sections and "model input" in control.sections:
        inputs, outputs = (section_rows(control, f"model {way}", _COLUMNS, 2) for way in ("input", "output"))
        return inputs, outputs
    lines = control.required("model input/output").lines
    count = sum(line.words[0].lower().endswith(".tpl") for line in lines)
    if stated := control.count(2, 0, "NTPLFLE"):
        count, others = stated[0], control.count(2, 1, "NINSFLE") or stated
        require_count(control, (count + others[0], stated[1]), "NTPLFLE plus NINSFLE", len(lines))
    first, second = (
        Rows([inline_table(control, part, list(_COLUMNS), 2)]) for part in (lines[:count], lines[count:])
    )
    return first, second


def _pairs(control: ControlFile, rows: Rows) -> list[FilePair]:
    pairs = []
    for row, names in enumerate(zip(rows.texts("pest_file"), rows.texts("model_file"), strict=True)):
        pair = FilePair(*(Path(os.path.abspath(control.place_of(name.strip("\"'")))) for name in names))
        if not pair.pest_file.is_file():
            raise rows.error(row, f"there is no file {pair.pest_file}. Paths start from the control file's.")
        inside = pair.model_file.is_relative_to(os.path.abspath(control.path.parent))
        if pair.model_file.is_dir() or (os.path.isabs(names[1]) and not inside):
            raise rows.error(
                row,
                f"each rank needs its own {names[1]}. Give the file's path from the control file's folder.",
            )
        pairs.append(pair)
    return pairs


def _root(section: PestSection, context: Context, control: ControlFile, files: Sequence[Path]) -> Path:
    """The least folder that holds the control file and all that the model reads and writes for it."""
    least = Path(os.path.commonpath([os.path.abspath(control.path.parent), *(path.parent for path in files)]))
    root = Path(os.path.abspath(context.path(section.folder))) if section.folder else least
    if not least.is_relative_to(root):
        raise InputError(f"model.folder: it must hold the project's files, which are in {least}.")
    return root


def _by_spelling(known: dict[str, T], name: str) -> T | None:
    """Templates and instructions are read by the byte, and may be in UTF-8 or in a Windows code page."""
    forms = (name.encode(code, "replace").decode("latin-1").lower() for code in ("utf-8", "cp1252"))
    return next((known[form] for form in forms if form in known), None)


def _spaces(
    templates: list[Template], parameters: Parameters, reading: Reading
) -> tuple[tuple[str, int, int], ...]:
    found = narrowest(templates)
    unknown, spaces, unused = dict(found), [], []
    for at, name in enumerate(parameters.names):
        if pair := _by_spelling(found, name):
            spaces.append((pair[1].name, at, pair[1].width))
            unknown.pop(pair[1].name, None)
        elif parameters.parents[at] == at:
            unused.append(at)
    for name, (template, space) in unknown.items():
        near = difflib.get_close_matches(name, [parameters.names[at] for at in unused[:1000]], 1)
        raise InputError(
            f"{template.path}, line {space.line}: the control file has no parameter {name!r}. "
            + (f"Did you mean {near[0]!r}?" if near else "Add it there, or write a fixed value.")
        )
    setting = {int(parameters.parents[at]) for _, at, _ in spaces}
    if idle := [parameters.names[at] for at in unused if at not in setting]:
        reading.warn(
            f"No template has {counted(len(idle), 'adjustable parameter')}, such as {idle[0]}, so "
            "the model does not see them."
        )
    return tuple(spaces)


def _command(
    section: PestSection, context: Context, root: Path, parameters: Parameters, reading: Reading
) -> Command:
    """PEST++ runs all the lines in turn, each from the control file's folder.

    In PEST, those that a DERCOM names only serve derivatives.
    """
    control = reading.control
    programs = context.path(section.bin) if section.bin else None
    new_shell = partial(Shell, control.path.parent, root, programs)
    scripts = []
    if section.command:
        for program, *arguments in section.command:
            scripts.append(f"{new_shell().program(program, 'model.command')} {shlex.join(arguments)}")
        return shell_command(scripts, programs)
    lines = control.required("model command line").lines
    if len(lines) > 1 and (parameters.rows.numbers("dercom", 1.0) > 1).any():
        reading.notes.append(
            "Only the first command line is run, as dercom keeps the others for derivatives."
        )
        lines = lines[:1]
    for line in lines:
        scripts += ['cd "$project"', *new_shell().script(line.text, control.place(line.number))]
    return shell_command(["project=$PWD", *scripts], programs)


def _delimiters(reading: Reading) -> str:
    """The characters that end a number in the model's output, besides blanks and commas."""
    if (option := reading.control.options.get("additional_ins_delimiters")) is None:
        return ""
    reading.corrections.add("additional_ins_delimiters")
    return option.text


def read_interface(
    section: PestSection,
    context: Context,
    reading: Reading,
    parameters: Parameters,
    prior: Prior,
    data: Data,
    quantity: str | None,
) -> Interface:
    control, tables = reading.control, _file_rows(reading.control)
    written, read = (_pairs(control, rows) for rows in tables)
    targets = [pair.model_file for pair in written]
    for row in (row for row, path in enumerate(targets) if path in targets[:row]):
        raise tables[0].error(row, f"{targets[row].name} is written twice. Give each file one template.")
    made = [pair.model_file for pair in (*written, *read)]
    root = _root(section, context, control, made)

    templates = [(parse_template(read_bytewise(own), own), to.relative_to(root)) for own, to in written]
    spaces = _spaces([template for template, _ in templates], parameters, reading)
    style = Style(control.switch("tpl_force_decimal", False), control.switch("fill_tpl_zeros", False))
    inputs = Inputs(
        None, "none", (), tuple(templates), spaces, model_values(control, parameters, prior), style
    )
    require_room(inputs, prior)
    delimiters = _delimiters(reading)
    readers = instruction_readers(
        [(parse_instructions(read_bytewise(own), own, delimiters), to.relative_to(root)) for own, to in read]
    )
    spellings = {name: name for name in readers}

    def spelled(row: int) -> str:
        if (name := _by_spelling(spellings, data.names[row])) is None:
            raise data.rows.error(row, f"no instruction file reads {data.names[row]}. Add it to one.")
        return name

    command = (_command(section, context, root, parameters, reading),)
    forward = reading_job(command, tuple(map(spelled, data.used.tolist())), readers)
    forecast = reading_job(command, (spelled(data.names.index(quantity)),), readers) if quantity else None

    scratch = context.path(section.scratch) if section.scratch else default_root()
    others = [context.case_file, scratch, *made, *reading.files]
    others += [context.failed_folder.parent] if context.failed_folder else []
    if any(root == Path(os.path.abspath(path)) for path in others):
        raise InputError(
            f"model.control: {root} is copied for each run. Put the results and the scratch elsewhere."
        )
    files, folders = folder.contents(root, control.path.stem, section.exclude, others)
    update = plan_update(root, files, inputs.templates, context.path(section.bin) if section.bin else None)
    reading.notes += update.notes
    inputs = replace(inputs, templates=update.templates)
    folders = [*folders, *(path.parent.relative_to(root) for path in made)]
    mirror = Mirror(root, files, folders, update.files, update.convert)
    own = [control.path, *(pair.pest_file for pair in (*written, *read))]
    own += [table.path for rows in (*tables, parameters.rows, data.rows) for table in rows.tables]
    working = Path(os.path.abspath(control.path.parent)).relative_to(root)
    return Interface(mirror, working, inputs, forward, forecast, [*(root / file for file in files), *own])
