"""The `[model]` table of kind "python"."""

import inspect

from pydantic import Field

from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.case.schema.model import BlackBoxSection, examples, watch_files
from postrisk_mpi.case.script import Script
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.python import PROBE_SETS, PythonModel
from postrisk_mpi.models.user_function import Function
from postrisk_mpi.priors.base import Prior


class ForecastSection(Section):
    file: str  # that has the quantity's function, in place of model.file


class PythonSection(BlackBoxSection):
    file: str
    quantity: str = "quantity"  # the function's name
    forecast: ForecastSection | None = None
    vectorized: bool = False
    time_limit: float = Field(3600.0, gt=0)  # seconds for one call


def build(section: PythonSection, context: Context, data: Table | None, prior: Prior) -> PythonModel:
    script = later = _script("model.file", section.file, context)
    if section.forecast:
        later = _script("model.forecast.file", section.forecast.file, context)
    watch_files(section, context)
    arguments: tuple[str, ...] = () if prior.grid is None else ("field",)
    if prior.names:
        arguments += ("scalars",)
    return PythonModel(
        _function(script, "forward", arguments, "[data]" if data else None),
        _function(later, section.quantity, arguments, "[hazard]" if context.thresholds else None),
        data.total or len(data) if data else None,
        used=data.kept if data and len(data) < data.total else None,
        grid=prior.grid,
        vectorized=section.vectorized,
        probe=examples(prior, PROBE_SETS) if section.vectorized else None,
        time_limit=section.time_limit,
        description=section.labels.build(),
        forward_gradient=_gradient(script, "forward_gradient", (*arguments, "weights"), context),
        quantity_gradient=_gradient(later, f"{section.quantity}_gradient", arguments, context),
    )


def _script(key: str, name: str, context: Context) -> Script:
    script = Script(context.existing(key, name))
    for file in script.files:
        context.watch(file, for_posterior=key == "model.file")
    return script


def _gradient(script: Script, name: str, arguments: tuple[str, ...], context: Context) -> Function | None:
    """A function of that name that takes other arguments may be meant for something else."""
    try:
        return _function(script, name, arguments, None)
    except InputError:
        context.notes.append(
            f"{name}() is not used as a gradient: it does not take ({', '.join(arguments)})."
        )
        return None


def _function(
    script: Script, name: str, arguments: tuple[str, ...], needed_by: str | None
) -> Function | None:
    """Return the script's function of this name. It may be absent, unless it is `needed_by` some table."""
    function = getattr(script.module, name, None)
    path = script.path
    wanted = f"def {name}({', '.join(arguments)})"
    if not callable(function):
        if needed_by:
            raise InputError(
                f"model.file: {path} has no function {name}, which {needed_by} needs. Add `{wanted}`."
            )
        return None
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:  # a compiled function may not say what it takes
        pass
    except TypeError as error:
        raise InputError(
            f"model.file: {name}() in {path} does not fit the prior ({error}). Write `{wanted}`."
        ) from None
    return script.bound(function)
