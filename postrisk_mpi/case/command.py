"""The `[model]` table of kind "command": templates matched with the prior, instructions with the data."""

import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from postrisk_mpi.case.archived import updated
from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.case.schema.model import BlackBoxSection, ExecutableSection, examples, files_in, watch_files
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest.instructions import by_observation, parse_instructions
from postrisk_mpi.formats.pest.names import folded, guess
from postrisk_mpi.formats.pest.templates import Space, Template, fit, narrowest, parse_template
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.text import read_bytewise
from postrisk_mpi.models.command.mirror import Mirror
from postrisk_mpi.models.command.model import Command, CommandModel, Inputs, Job, Setup, Transform
from postrisk_mpi.models.executables import locate
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.priors.base import Prior

_SHELL = ("<", ">", ">>", "2>", "2>&1", "|", "&&", "||", ";", "&")


def _commands(value: object) -> object:
    """Return a list of argument lists, from one or several."""
    if isinstance(value, str):
        raise ValueError('must be a list of words, such as ["mfnwt", "model.nam"]: no shell is involved')
    if isinstance(value, list) and value and not isinstance(value[0], list):
        value = [value]
    for words in value if isinstance(value, list) else ():
        for word in words if isinstance(words, list) else ():
            if not isinstance(word, str) or "\0" in word:
                raise ValueError(f"every word must be text in quotation marks, which {word!r} is not")
            if word in _SHELL:
                raise ValueError(
                    f"{word} means nothing without a shell. Give several commands as a list of lists, or "
                    "run a script. What a command prints is in the file postrisk.out"
                )
    return value


Commands = Annotated[
    list[Annotated[list[str], Field(min_length=1)]], BeforeValidator(_commands), Field(min_length=1)
]


class TemplateSection(Section):
    template: str
    input: str  # the file to write, in the model's folder


class InstructionSection(Section):
    instruction: str
    output: str  # the file to read, in the model's folder


class FieldSection(Section):
    input: str | None = None  # the array file to write; {layer} in its name makes one for each layer
    transform: Transform = "none"


class CommandSection(BlackBoxSection, ExecutableSection):
    folder: str
    command: Commands
    quantity_command: Commands | None = None  # runs after `command`, only when the quantity is wanted
    templates: list[TemplateSection] = Field(default=[])
    field: FieldSection | None = None
    instructions: list[InstructionSection] = Field(min_length=1)
    quantity: str | None = None  # its name in the instruction files


def build(section: CommandSection, context: Context, data: Table | None, prior: Prior) -> CommandModel:
    scratch = new_scratch(section, context)
    programs = context.optional_path(section.bin)
    folder = _folder(section, context, scratch)
    if section.quantity is None and (context.thresholds or section.quantity_command):
        raise InputError("model.quantity: missing. Give the name that an instruction file has for it.")
    arrays = _arrays(section, folder, prior)
    templates = [
        parse_template(*_read(entry.template, context), _inside(folder, entry.input, "templates"))
        for entry in section.templates
    ]
    spaces = _spaces(templates, prior, bool(arrays))
    instructions = [
        parse_instructions(*_read(entry.instruction, context), _inside(folder, entry.output, "instructions"))
        for entry in section.instructions
    ]
    written = [*arrays, *(template.target for template in templates)]
    for path in written:
        if written.count(path) > 1:
            raise InputError(f"model.templates: {path} is written twice. Give each file one template.")

    made = {*written, *(file.target for file in instructions)}
    mirror, templates, notes = context.team.once(lambda: updated(_mirror(folder, made), templates, programs))
    context.notes += notes
    context.inputs += [folder / file for file in mirror.files]
    watch_files(section, context)
    transform = section.field.transform if section.field else "none"
    inputs = Inputs(templates, spaces, grid=prior.grid, transform=transform, arrays=arrays)
    require_room(inputs, prior)

    def commands(key: str) -> list[Command]:
        lists = getattr(section, key) or []
        return [(_program(name, key, context, folder, programs), *arguments) for name, *arguments in lists]

    def not_read(name: str) -> str:
        return f"no instruction file reads {name!r}. {guess(name, readers, 'Add it to one.')}"

    first = commands("command")
    readers = by_observation(instructions)
    names = list(map(folded, data.texts("name"))) if data else []
    for row, name in enumerate(names):
        if data and name not in readers:
            raise data.error(row, not_read(name))
    quantity = None
    if section.quantity is not None:
        if (name := folded(section.quantity)) not in readers:
            raise InputError(f"model.quantity: {not_read(name)}")
        quantity = Job(first + commands("quantity_command"), [name], readers)
    setup = Setup(mirror, inputs, Job(first, names, readers), quantity)
    return CommandModel(setup, scratch, section.time_limit, section.labels.build())


def new_scratch(section: ExecutableSection, context: Context) -> Scratch:
    return Scratch(context.optional_path(section.scratch), context.failed_folder)


def _folder(section: CommandSection, context: Context, scratch: Scratch) -> Path:
    folder = context.path(section.folder)
    if not folder.is_dir():
        raise InputError(
            f"model.folder: there is no folder {folder}. Paths start from the case file's folder."
        )
    others = {"case file": context.case_file, "run's results": context.failed_folder, "scratch": scratch.root}
    for name, path in others.items():
        if path is not None and path.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"model.folder: {folder} also holds the {name}. All of it is copied to each rank and must "
                "not change during a run, so give the simulator's files a folder of their own."
            )
    return folder


def _mirror(folder: Path, made: set[Path]) -> Mirror:
    """Return all of a folder but the files that a run makes. A simulator may expect its empty folders."""
    files = [file.relative_to(folder) for file in files_in(folder)]
    folders = [Path(parent).relative_to(folder) for parent, _, _ in os.walk(folder)]
    folders += [path.parent for path in made]
    return Mirror(folder, [file for file in files if file not in made], folders)


def _inside(folder: Path, name: str, key: str) -> Path:
    """Return a path within the model's folder, in the letter case of what is there."""
    path = Path(os.path.relpath(resolve(folder, name), folder))
    if os.path.isabs(name) or not path.parts or path.parts[0] == ".." or (folder / path).is_dir():
        raise InputError(
            f"model.{key}: {name!r} must be a file's path within model.folder, such as 'in.txt'."
        )
    return path


def _read(name: str, context: Context) -> tuple[str, Path]:
    path = context.watch(context.path(name))
    return read_bytewise(path), path


def users_python(name: str, programs: Path | None) -> str:
    """Return the interpreter that a shell would start, which has the user's packages; else postrisk's."""
    for spelling in (name, "python", "python3"):
        if path := locate([spelling], programs):
            return str(path)
    return sys.executable


def _program(name: str, key: str, context: Context, folder: Path, programs: Path | None) -> str:
    """Return an absolute path, or a relative one for a program in the model's folder, whose copy is run."""
    inside = folder / name
    if name == "python" and not inside.exists():
        return users_python(name, programs)
    if inside.is_file():
        path: Path | None = inside
    elif "/" in name:
        path = context.watch(context.path(name)) if context.path(name).is_file() else None
    else:
        path = locate([name], programs)
    if path is None:
        places = f"{folder}, model.bin, POSTRISK_BIN or PATH"
        split = " Give each word of the command as its own item." if " " in name else ""
        raise InputError(f"model.{key}: cannot find the program {name!r} in {places}.{split}")
    if not os.access(path, os.X_OK):
        raise InputError(
            f"model.{key}: {path} is not executable. Make it so with chmod +x, or name its interpreter "
            f'first, as in ["python", "{name}"].'
        )
    return name if path is inside and ".." not in Path(name).parts else str(path.absolute())


def _arrays(section: CommandSection, folder: Path, prior: Prior) -> list[Path]:
    """Return the files that the field is written to."""
    if section.field is None:
        return []
    if prior.grid is None:
        raise InputError('model.field: the prior has no field. Delete the key, or use prior.kind = "field".')
    if (name := section.field.input) is None:
        return []
    layers = prior.grid.shape[0] if len(prior.grid.shape) == 3 and "{layer}" in name else 1
    return [_inside(folder, name.replace("{layer}", str(layer + 1)), "field") for layer in range(layers)]


def _spaces(templates: Sequence[Template], prior: Prior, field_written: bool) -> list[tuple[Space, int]]:
    """Return `Inputs.spaces`. As in PEST, each name must be a parameter's, and each parameter be written."""
    shape = prior.grid.shape if prior.grid else ()
    cells = prior.grid.size if prior.grid else 0
    scalars = {folded(name): cells + index for index, name in enumerate(prior.names)}
    if len(scalars) < len(prior.names):
        raise InputError("prior.parameters: two names differ in letter case only, which templates ignore.")
    spaces = []
    for name, space in narrowest(templates).items():
        if (index := scalars.get(name, _cell(name, shape))) is None:
            hint = guess(name, scalars, "Add it to prior.parameters, or write a fixed value.")
            if cells:
                hint += f" Cells go from field{'_1' * len(shape)} to field_{'_'.join(map(str, shape))}."
            raise space.error(f"the prior has no parameter {name!r}. {hint}")
        spaces.append((space, index))
    used = {index for _, index in spaces}
    for name, index in scalars.items():
        if index not in used:
            remedy = "Add it, or take it out of the prior."
            raise InputError(f"model.templates: none has the parameter {name!r}. {remedy}")
    if cells and not field_written and min(used, default=cells) >= cells:
        remedy = 'Add field = { input = "k.txt" }.'
        raise InputError(f"model.field: the field does not reach the simulator. {remedy}")
    return spaces


def _cell(name: str, shape: tuple[int, ...]) -> int | None:
    """Return the index of a name such as field_3_7, for row 3 and column 7; None if it is no cell's."""
    if not shape or not re.fullmatch("field" + r"_\d{1,9}" * len(shape), name, re.ASCII):
        return None
    indices = [int(number) - 1 for number in name.split("_")[1:]]
    inside = all(0 <= index < count for index, count in zip(indices, shape, strict=True))
    return int(np.ravel_multi_index(indices, shape)) if inside else None


def require_room(inputs: Inputs, prior: Prior) -> None:
    """Refuse a space that is too narrow for typical values. It would round them away, or fail runs."""
    ample = math.inf if inputs.decimal else len("-1.23e-100")
    narrow = [(space, index) for space, index in inputs.spaces if space.width < ample]
    for values in map(inputs.transformed, examples(prior, 32) if narrow else ()):
        for space, index in narrow:
            if fit(values[index], space.width, inputs.decimal) is None:
                raise space.error(
                    f"{space.width} characters cannot hold three digits of {space.name} = {values[index]:g}. "
                    "Widen the space between its delimiters."
                )
