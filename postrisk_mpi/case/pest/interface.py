"""How a PEST project's model is run: its templates, commands and instruction files, as a `Setup`."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.archived import updated
from postrisk_mpi.case.command import require_room
from postrisk_mpi.case.pest import folder
from postrisk_mpi.case.pest.commands import shell_command
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.formats.pest.instructions import by_observation, parse_instructions
from postrisk_mpi.formats.pest.model_files import read_model_files
from postrisk_mpi.formats.pest.names import guess
from postrisk_mpi.formats.pest.parameters import Parameters
from postrisk_mpi.formats.pest.templates import Space, Template, narrowest, parse_template
from postrisk_mpi.formats.text import read_bytewise
from postrisk_mpi.models.command.model import Inputs, Job, Setup
from postrisk_mpi.priors.base import Prior

_SMALLEST_SPREAD = 0.01  # of a value: seven digits then give ten thousand steps to a standard deviation


def read_setup(reading: Reading, prior: Prior, data: list[str], quantity: str | None) -> Setup:
    """Return how to run the model for the observations named in `data`, and for the quantity."""
    control = reading.control
    observed = reading.observed
    listed = read_model_files(control)
    pest_files = [path for path, _ in (*listed.templates, *listed.instructions)]
    made = [target for _, target in (*listed.templates, *listed.instructions)]
    root = folder.root_of(reading, made)

    templates = [
        parse_template(read_bytewise(path), path, target.relative_to(root))
        for path, target in listed.templates
    ]
    spaces = _spaces(templates, reading)
    delimiters = ""
    if option := control.options.get("additional_ins_delimiters"):
        delimiters = option.text
        reading.findings.corrections.add("additional_ins_delimiters")
    readers = by_observation(
        parse_instructions(read_bytewise(path), path, target.relative_to(root), delimiters)
        for path, target in listed.instructions
    )
    for name in (*data, quantity):
        if name and name not in readers:
            row = observed.names.index(name)
            raise observed.rows.error(row, f"no instruction file reads {name}. Add it to one.")
    commands = [shell_command(reading, root)]

    programs = reading.context.optional_path(reading.section.bin)
    mirror, templates, notes = updated(folder.mirror_of(reading, root, made), templates, programs)
    reading.findings.notes += notes
    reading.findings.model_files += [*(root / file for file in mirror.files), control.path, *pest_files]
    reading.findings.model_files += [*listed.tables, *reading.parameters.rows.paths, *observed.rows.paths]
    decimal = control.switch("tpl_force_decimal", False)
    zeros = control.switch("fill_tpl_zeros", False)
    inputs = Inputs(templates, spaces, _model_values(reading, prior), decimal, zeros)
    require_room(inputs, prior)
    forecast = Job(commands, [quantity], readers) if quantity else None
    working = Path(os.path.abspath(control.path.parent)).relative_to(root)
    return Setup(mirror, inputs, Job(commands, data, readers), forecast, working)


def _spaces(templates: Sequence[Template], reading: Reading) -> list[tuple[Space, int]]:
    """Return `Inputs.spaces`. Each name must be a parameter's; a parameter without a space gets a warning."""
    parameters = reading.parameters
    by_name = narrowest(templates)
    places = {name: at for at, name in enumerate(parameters.names)}
    for name, space in by_name.items():
        if name not in places:
            unused = (other for other in parameters.adjustable_names if other not in by_name)
            hint = guess(name, unused, "Add it there, or write a fixed value.")
            raise space.error(f"the control file has no parameter {name!r}. {hint}")
    spaces = [(by_name[name], at) for name, at in places.items() if name in by_name]
    if len(idle := np.setdiff1d(parameters.adjustable, [parameters.parents[at] for _, at in spaces])):
        reading.warn(
            f"No template has {counted(len(idle), 'adjustable parameter')}, such as "
            f"{parameters.names[idle[0]]}, so the model does not see them."
        )
    return spaces


def _model_values(reading: Reading, prior: Prior) -> Callable[[Floats], Floats]:
    """Return the function from a row of adjustable parameters to the values for the templates.

    With PRECIS single, the default, those have seven digits, as pyEMU writes them. A model that is solved to
    a loose tolerance can answer to the eighth digit, so only then does a row give the same result in both.
    Values that vary little or not at all keep all digits.
    """
    parameters = reading.parameters
    if reading.control.is_double:
        return parameters.for_model
    centre = prior.parameters(np.zeros((1, prior.size)))[0]
    usual = parameters.for_model(centre)
    shifted = parameters.for_model(centre + prior.moments()[1])
    return partial(
        _rounded, parameters, np.flatnonzero(np.abs(shifted - usual) > _SMALLEST_SPREAD * np.abs(usual))
    )


def _rounded(parameters: Parameters, single: Ints, adjustable: Floats) -> Floats:
    values = parameters.for_model(adjustable)
    values[single] = [float(f"{value:.6e}") for value in values[single].tolist()]
    return values
