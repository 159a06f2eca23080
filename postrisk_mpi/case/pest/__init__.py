"""The `[model]` table of kind "pest": a control file gives the prior, the data and the model."""

from dataclasses import replace

from postrisk_mpi.case.command import new_scratch
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.pest import forecasts, review, slopes
from postrisk_mpi.case.pest.data import Data, read_data
from postrisk_mpi.case.pest.interface import read_setup
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.model import PestModel, PestProject
from postrisk_mpi.case.pest.prior import build_prior
from postrisk_mpi.case.pest.reading import Findings, Reading
from postrisk_mpi.case.project import Project
from postrisk_mpi.case.schema.model import watch_files
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.twin.linear import obstacle
from postrisk_mpi.priors.base import Prior

__all__ = ["PestSection", "build"]


def build(section: PestSection, context: Context) -> Project:
    """One rank reads the project's files, for all."""
    project, prior, data, findings = context.team.once(lambda: _read(Reading(section, context)))
    context.inputs += [*findings.model_files, *findings.matrices]
    context.notes += findings.notes
    context.corrections |= findings.corrections
    watch_files(section, context)
    description = section.labels.build()
    if project.setup.quantity and section.labels.quantity is None:
        description = replace(description, quantity=Label(project.setup.quantity.names[0]))
    model = PestModel(project, new_scratch(section, context), section.time_limit, description)
    return Project(prior, model, data.observations, data.noise)


def _read(reading: Reading) -> tuple[PestProject, Prior, Data, Findings]:
    from threadpoolctl import threadpool_limits

    review.require_known(reading)
    parameters = reading.parameters
    quantity = forecasts.quantity(reading)
    with threadpool_limits(1):
        data = read_data(reading, forecasts.with_weights(reading, quantity))
        review.refuse_unsupported(reading, data)
        prior = build_prior(reading, data)
    outputs = [*data.names, quantity] if quantity else data.names
    linearisation = obstacle(prior.size, len(outputs)) or slopes.linearisation(reading, prior, data, outputs)
    setup = read_setup(reading, prior, data.names, quantity)
    return (
        PestProject(setup, reading.control, parameters, outputs, linearisation),
        prior,
        data,
        reading.findings,
    )
