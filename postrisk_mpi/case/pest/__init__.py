"""The `[model]` table of kind "pest": a control file gives the prior, the data and the model."""

import difflib
import re
from dataclasses import dataclass, replace

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.model import watch_files
from postrisk_mpi.case.pest import slopes
from postrisk_mpi.case.pest.data import Data, read_data
from postrisk_mpi.case.pest.interface import Interface, read_interface
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.model import PestModel
from postrisk_mpi.case.pest.parameters import Parameters, read_parameters
from postrisk_mpi.case.pest.prior import build_prior
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.case.pest.rows import folded
from postrisk_mpi.case.pest.sections import ControlFile, read_control
from postrisk_mpi.case.project import Project
from postrisk_mpi.case.text import read_text
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.linear import Linearisation, obstacle
from postrisk_mpi.priors.bounded import BoundedNormals

__all__ = ["PestSection", "build"]

_USED = (
    "parcov",
    "precis",
    "obscov",
    "par_sigma_range",
    "forecasts",
    "base_jacobian",
    "tie_by_group",
    "ies_enforce_bounds",
)


@dataclass(frozen=True)
class _Read:
    reading: Reading
    parameters: Parameters
    prior: BoundedNormals
    data: Data
    quantity: str | None
    interface: Interface
    linearisation: Linearisation | str
    outputs: list[str]


def build(section: PestSection, context: Context) -> Project:
    """One rank reads the project's files, for all."""
    read = context.team.once(lambda: _read(section, context))
    context.inputs += [*read.interface.files, *read.reading.files]
    context.notes += read.reading.notes
    watch_files(section, context)
    description = section.labels.build()
    if read.quantity and section.labels.quantity is None:
        description = replace(description, quantity=Label(read.quantity))
    scratch = Scratch(context.path(section.scratch) if section.scratch else None, context.failed_folder)
    model = PestModel(
        read.interface,
        scratch,
        section.time_limit,
        description,
        read.reading.control,
        read.parameters,
        read.linearisation,
        read.outputs,
    )
    return Project(read.prior, model, read.data.observations, read.data.noise)


def _read(section: PestSection, context: Context) -> _Read:
    from threadpoolctl import threadpool_limits

    if not (path := context.path(section.control)).is_file():
        raise InputError(f"model.control: there is no file {path}. Paths start from the case file's folder.")
    reading = Reading(read_control(path), context.case_file.parent)
    parameters = read_parameters(reading.control)
    with threadpool_limits(1):
        prior = build_prior(section, parameters, reading)
    data = read_data(section, reading)
    quantity = _quantity(section, context, reading, data)
    outputs = [*(data.names[row] for row in data.used), *filter(None, [quantity])]
    linearisation = obstacle(prior.size, len(outputs)) or slopes.linearisation(
        section, reading, parameters, prior, data, outputs
    )
    interface = read_interface(section, context, reading, parameters, prior, data, quantity)
    _note_ignored_options(reading)
    return _Read(reading, parameters, prior, data, quantity, interface, linearisation, outputs)


def _note_ignored_options(reading: Reading) -> None:
    """A misspelt one would leave the prior or the errors at their defaults."""
    control = reading.control
    if ignored := [name for name in control.options if name not in _USED]:
        reading.notes.append(f"Options for other programs, which are ignored: {', '.join(ignored)}.")
    for name in ignored:
        for meant in difflib.get_close_matches(name, set(_USED) - set(control.options), 1, 0.8):
            line = control.options[name].number
            reading.warn(f"Line {line} of {control.path.name} is ignored. Did you mean {meant}?")


def _forecasts(control: ControlFile) -> list[str]:
    """The option has their names, or the name of a file that lists them."""
    if (option := control.options.get("forecasts")) is None:
        return []
    text = read_text(path) if (path := control.place_of(option.text[:250])).is_file() else option.text
    return [folded(name) for name in re.split(r"[,\s]+", text) if name]


def _quantity(section: PestSection, context: Context, reading: Reading, data: Data) -> str | None:
    """The key; or the observation that the forecast is named after; or the control file's one forecast."""
    control, forecasts = reading.control, _forecasts(reading.control)
    if section.quantity is not None:
        if (name := folded(section.quantity)) not in data.names:
            raise InputError(
                f"model.quantity: the control file has no observation {name!r}. {_near(name, data)}"
            )
        return name
    if context.forecast in data.names:
        return context.forecast
    if len(forecasts) == 1:
        if forecasts[0] not in data.names:
            problem = f"the forecast {forecasts[0]!r} is no observation. {_near(forecasts[0], data)}"
            raise control.error(control.options["forecasts"].number, problem)
        reading.notes.append(f"The quantity is the control file's forecast, {forecasts[0]}.")
        return forecasts[0]
    if not context.thresholds:
        return None
    if not forecasts:
        raise InputError(
            "model.quantity: missing. Give the name of an observation, with or without a weight."
        )
    raise InputError(
        f"model.quantity: missing, and the control file has several forecasts: {', '.join(forecasts[:20])}. "
        f"Name the one that the thresholds are for, or give each a table such as [forecasts.{forecasts[0]}]."
    )


def _near(name: str, data: Data) -> str:
    near = difflib.get_close_matches(name, data.names[:20_000], 1)
    return f"Did you mean {near[0]!r}?" if near else "Add it to the observations, with a weight of 0."
