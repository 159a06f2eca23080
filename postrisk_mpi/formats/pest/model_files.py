"""A control file's templates and instruction files, each with the model's file that it stands for."""

import os
from pathlib import Path
from typing import NamedTuple

from postrisk_mpi.formats.pest.rows import Rows, inline_rows, require_count, section_rows
from postrisk_mpi.formats.pest.sections import ControlFile

_COLUMNS = {"pest_file": "pest_file", "model_file": "model_file"}


class ModelFiles(NamedTuple):
    """Each pair has the absolute paths of PEST's file and of the model's."""

    templates: list[tuple[Path, Path]]
    instructions: list[tuple[Path, Path]]
    tables: list[Path]  # the files that list them


def read_model_files(control: ControlFile) -> ModelFiles:
    if "model input/output" not in control.sections and "model input" in control.sections:
        inputs = section_rows(control, "model input", _COLUMNS, 2)
        outputs = section_rows(control, "model output", _COLUMNS, 2)
    else:
        lines = control.required("model input/output").lines
        count = sum(line.words[0].lower().endswith(".tpl") for line in lines)
        if stated := control.count(2, 0, "NTPLFLE"):
            count, line_number = stated
            others, _ = control.count(2, 1, "NINSFLE") or stated
            require_count(control, (count + others, line_number), "NTPLFLE plus NINSFLE", len(lines))
        inputs = inline_rows(control, lines[:count], list(_COLUMNS), 2)
        outputs = inline_rows(control, lines[count:], list(_COLUMNS), 2)
    templates = _pairs(control, inputs)
    targets = [target for _, target in templates]
    for row, target in enumerate(targets):
        if target in targets[:row]:
            raise inputs.error(row, f"{target.name} is written twice. Give each file one template.")
    return ModelFiles(templates, _pairs(control, outputs), [*inputs.paths, *outputs.paths])


def _pairs(control: ControlFile, rows: Rows) -> list[tuple[Path, Path]]:
    pairs = []
    for row, names in enumerate(zip(rows.texts("pest_file"), rows.texts("model_file"), strict=True)):
        pest_file, model_file = (Path(os.path.abspath(control.place_of(name.strip("\"'")))) for name in names)
        if not pest_file.is_file():
            raise rows.error(row, f"there is no file {pest_file}. Paths start from the control file's.")
        inside = model_file.is_relative_to(os.path.abspath(control.path.parent))
        if model_file.is_dir() or (os.path.isabs(names[1]) and not inside):
            remedy = "Give the file's path from the control file's folder."
            raise rows.error(row, f"each rank needs its own {names[1]}. {remedy}")
        pairs.append((pest_file, model_file))
    return pairs
