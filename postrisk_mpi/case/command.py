"""The `[model]` table of kind "command": templates matched with the prior, instructions with the data."""

import difflib
import math
import os
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from postrisk_mpi.case.archived import plan_update
from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.case.schema.model import BlackBoxSection, ExecutableSection, examples, files_in, watch_files
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest.templates import Template, fit, narrowest, parse_template
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.text import read_bytewise
from postrisk_mpi.models.command.instructions import Instructions, parse_instructions
from postrisk_mpi.models.command.mirror import Mirror
from postrisk_mpi.models.command.model import Command, CommandModel, Inputs, Job, Transform
from postrisk_mpi.models.executables import locate
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.priors.base import Prior

_SHELL = ("<", ">", ">>", "2>", "2>&1", "|", "&&", "||", ";", "&")


def _commands(value: Any) -> Any:
    """One argument list, or a list of them."""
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
    scratch = Scratch(context.path(section.scratch) if section.scratch else None, context.failed_folder)
    folder = _folder(section, context, scratch)
    if section.quantity is None and (context.thresholds or section.quantity_command):
        raise InputError("model.quantity: missing. Give the name that an instruction file has for it.")
    inputs = _inputs(section, context, folder, prior)
    outputs = [
        (parse_instructions(*_read(each.instruction, context)), _inside(folder, each.output, "instructions"))
        for each in section.instructions
    ]
    written = [*inputs.arrays, *(path for _, path in inputs.templates)]
    for path in written:
        if written.count(path) > 1:
            raise InputError(f"model.templates: {path} is written twice. Give each file one template.")
    made = {*written, *(path for _, path in outputs)}
    found, folders = context.team.once(lambda: _contents(folder))
    files = [file for file in found if file not in made]
    for file in files:
        context.watch(folder / file)
    watch_files(section, context)
    programs = context.path(section.bin) if section.bin else None
    update = context.team.once(lambda: plan_update(folder, files, inputs.templates, programs))
    context.notes += update.notes
    inputs = replace(inputs, templates=update.templates)
    folders += [path.parent for path in made]
    mirror = Mirror(folder, files, folders, update.files, update.convert)

    def resolved(key: str) -> tuple[Command, ...]:
        lists = getattr(section, key) or []
        return tuple((_program(words[0], key, section, context, folder), *words[1:]) for words in lists)

    first, then = resolved("command"), resolved("quantity_command")
    readers = instruction_readers(outputs)
    forward = reading_job(first, _observed(data, readers), readers)
    quantity = None
    if section.quantity is not None:
        if (name := _bytewise(section.quantity)) not in readers:
            raise InputError(f"model.quantity: {_not_read(name, readers)}")
        quantity = reading_job(first + then, (name,), readers)
    return CommandModel(
        mirror, inputs, forward, quantity, scratch, section.time_limit, section.labels.build()
    )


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


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files and the folders, since a simulator may expect an empty one for its output."""
    files = [file.relative_to(folder) for file in files_in(folder)]
    return files, [Path(parent).relative_to(folder) for parent, _, _ in os.walk(folder)]


def _inside(folder: Path, name: str, key: str) -> Path:
    """A path within the model's folder, in the letter case of what is there."""
    path = Path(os.path.relpath(resolve(folder, name), folder))
    if os.path.isabs(name) or not path.parts or path.parts[0] == ".." or (folder / path).is_dir():
        raise InputError(
            f"model.{key}: {name!r} must be a file's path within model.folder, such as 'in.txt'."
        )
    return path


def _read(name: str, context: Context) -> tuple[str, Path]:
    path = context.watch(context.path(name))
    return read_bytewise(path), path


def _bytewise(name: str) -> str:
    """A name as the readers of templates and instructions see it."""
    return name.strip().encode().decode("latin-1").lower()


def users_python(name: str, programs: Path | None) -> str:
    """The interpreter that a shell would start, which has the user's packages. Failing that, postrisk's."""
    for spelling in (name, "python", "python3"):
        if path := locate([spelling], programs):
            return str(path)
    return sys.executable


def _program(name: str, key: str, section: CommandSection, context: Context, folder: Path) -> str:
    """An absolute path, or a relative one for a program in the model's folder, whose copy is run."""
    own, beside = folder / name, context.path(name)
    programs = context.path(section.bin) if section.bin else None
    if name == "python" and not own.exists():
        return users_python(name, programs)
    if own.is_file():
        found: Path | None = own
    elif "/" in name:
        found = context.watch(beside) if beside.is_file() else None
    else:
        found = locate([name], programs)
    if found is None:
        split = " Give each word of the command as its own item." if " " in name else ""
        raise InputError(
            f"model.{key}: cannot find the program {name!r} in {folder}, model.bin, POSTRISK_BIN or "
            f"PATH.{split}"
        )
    if not os.access(found, os.X_OK):
        raise InputError(
            f"model.{key}: {found} is not executable. Make it so with chmod +x, or name its interpreter "
            f'first, as in ["python", "{name}"].'
        )
    return name if found is own and ".." not in Path(name).parts else str(found.absolute())


def _inputs(section: CommandSection, context: Context, folder: Path, prior: Prior) -> Inputs:
    field, grid = section.field or FieldSection(), prior.grid
    if section.field is not None and grid is None:
        raise InputError('model.field: the prior has no field. Delete the key, or use prior.kind = "field".')
    arrays = []
    if grid is not None and field.input is not None:
        layered = len(grid.shape) == 3 and "{layer}" in field.input
        names = [field.input.replace("{layer}", str(n + 1)) for n in range(grid.shape[0] if layered else 1)]
        arrays = [_inside(folder, name, "field") for name in names]
    templates = [
        (parse_template(*_read(each.template, context)), _inside(folder, each.input, "templates"))
        for each in section.templates
    ]
    spaces = _spaces([template for template, _ in templates], prior, bool(arrays))
    inputs = Inputs(grid, field.transform, tuple(arrays), tuple(templates), spaces)
    require_room(inputs, prior)
    return inputs


def _spaces(templates: list[Template], prior: Prior, field_written: bool) -> tuple[tuple[str, int, int], ...]:
    """As in PEST, every name must be a parameter's, and every parameter must reach the model."""
    shape, cells = (prior.grid.shape, prior.grid.size) if prior.grid else ((), 0)
    scalars = {_bytewise(name): cells + index for index, name in enumerate(prior.names)}
    if len(scalars) < len(prior.names):
        raise InputError("prior.parameters: two names differ in letter case only, which templates ignore.")
    spaces = []
    for name, (template, space) in narrowest(templates).items():
        index = scalars.get(name, _cell(name, shape))
        if index is None:
            near = difflib.get_close_matches(name, scalars, 1)
            hint = (
                f"Did you mean {near[0]!r}?"
                if near
                else "Add it to prior.parameters, or write a fixed value."
            )
            cell = f" Cells go from field{'_1' * len(shape)} to field_{'_'.join(map(str, shape))}." * bool(
                cells
            )
            raise InputError(
                f"{template.path}, line {space.line}: the prior has no parameter {name!r}. {hint}{cell}"
            )
        spaces.append((name, index, space.width))
    used = {index for _, index, _ in spaces}
    for name, index in scalars.items():
        if index not in used:
            raise InputError(
                f"model.templates: none has the parameter {name!r}. Add it, or take it out of the prior."
            )
    if cells and not field_written and min(used, default=cells) >= cells:
        raise InputError(
            'model.field: the field does not reach the simulator. Add field = { input = "k.txt" }.'
        )
    return tuple(spaces)


def _cell(name: str, shape: tuple[int, ...]) -> int | None:
    """The index of a name such as field_3_7: row 3, column 7."""
    if not shape or not re.fullmatch("field" + r"_\d{1,9}" * len(shape), name, re.ASCII):
        return None
    indices = [int(number) - 1 for number in name.split("_")[1:]]
    inside = all(0 <= index < count for index, count in zip(indices, shape, strict=True))
    return int(np.ravel_multi_index(indices, shape)) if inside else None


def require_room(inputs: Inputs, prior: Prior) -> None:
    """A narrow space would round the parameter away, or fail runs. Typical values show it now."""
    ample = math.inf if inputs.style.decimal else len("-1.23e-100")
    narrow = [space for space in inputs.spaces if space[2] < ample]
    places = narrowest([template for template, _ in inputs.templates])
    for values in map(inputs.transformed, examples(prior, 32) if narrow else ()):
        for name, index, width in narrow:
            if fit(values[index], width, inputs.style.decimal) is None:
                template, space = places[name]
                raise InputError(
                    f"{template.path}, line {space.line}: {width} characters cannot hold three digits of "
                    f"{name} = {values[index]:g}. Widen the space between its delimiters."
                )


Readers = dict[str, tuple[Instructions, Path]]


def instruction_readers(outputs: list[tuple[Instructions, Path]]) -> Readers:
    readers: Readers = {}
    for output in outputs:
        for item in output[0].observations():
            if item.text in readers:
                raise InputError(
                    f"{output[0].path}, line {item.line}: {item.text!r} is read twice. Rename one, or "
                    "skip it with !dum!."
                )
            readers[item.text] = output
    return readers


def _observed(data: Table | None, readers: Readers) -> tuple[str, ...]:
    names = tuple(map(_bytewise, data.texts("name"))) if data else ()
    for row, name in enumerate(names):
        if data and name not in readers:
            raise data.error(row, _not_read(name, readers))
    return names


def _not_read(name: str, readers: Readers) -> str:
    near = difflib.get_close_matches(name, readers, 1)
    return f"no instruction file reads {name!r}. " + (
        f"Did you mean {near[0]!r}?" if near else "Add it to one."
    )


def reading_job(commands: tuple[Command, ...], names: tuple[str, ...], readers: Readers) -> Job:
    needed = {id(readers[name]): readers[name] for name in names}
    return Job(commands, tuple(needed.values()), names)
