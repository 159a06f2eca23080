"""The `[model]` table of kind "pest": a control file gives the prior, the data and the model."""

from dataclasses import dataclass, replace

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.pest import forecasts, review, slopes
from postrisk_mpi.case.pest.data import Data, observation_rows, read_data
from postrisk_mpi.case.pest.interface import Interface, read_interface
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.model import PestModel
from postrisk_mpi.case.pest.parameters import Parameters, read_parameters
from postrisk_mpi.case.pest.prior import build_prior
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.case.project import Project
from postrisk_mpi.case.schema.model import watch_files
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest import vocabulary
from postrisk_mpi.formats.pest.sections import read_control
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.linear import Linearisation, obstacle
from postrisk_mpi.priors.bounded import BoundedNormals

__all__ = ["PestSection", "build"]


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
    context.corrections |= read.reading.corrections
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
    ignored = frozenset(vocabulary.usual_name(word.removeprefix("++")) for word in section.ignore)
    reading = Reading(read_control(path), context.case_file.parent, ignored)
    review.require_known(reading)
    parameters = read_parameters(reading.control)
    observations = observation_rows(reading.control)
    quantity = forecasts.quantity(section, context, reading, observations)
    left_out = forecasts.with_weights(section, context, reading, observations, quantity)
    with threadpool_limits(1):
        data = read_data(section, reading, observations, left_out if context.needs_values else ())
        review.refuse_unsupported(reading, parameters, data)
        prior = build_prior(section, parameters, data, reading)
    outputs = [*(data.names[row] for row in data.used), *filter(None, [quantity])]
    linearisation = obstacle(prior.size, len(outputs)) or slopes.linearisation(
        section, reading, parameters, prior, data, outputs
    )
    interface = read_interface(section, context, reading, parameters, prior, data, quantity)
    return _Read(reading, parameters, prior, data, quantity, interface, linearisation, outputs)
