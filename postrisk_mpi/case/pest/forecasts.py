"""Which observation is the quantity, and which forecasts must not count as data."""

import difflib
import re

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.rows import Rows, folded
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.formats.text import read_text


def _declared(control: ControlFile, rows: Rows) -> list[str]:
    """The option has their names, or the name of a file that lists them. PEST has a group for its one."""
    if option := control.options.get("forecasts"):
        text = read_text(path) if (path := control.place_of(option.text[:250])).is_file() else option.text
        return [folded(name) for name in re.split(r"[,\s]+", text) if name]
    if control.mode != "prediction":
        return []
    pairs = zip(rows.names("obsnme"), rows.names("obgnme"), strict=True)
    return [name for name, group in pairs if group == "predict"]


def quantity(section: PestSection, context: Context, reading: Reading, rows: Rows) -> str | None:
    """The key; or the observation that the forecast is named after; or the control file's one forecast."""
    control = reading.control
    names = rows.names("obsnme")
    forecasts = _declared(control, rows)
    if section.quantity is not None:
        return _observation("quantity", section.quantity, names)
    if context.forecast in names:
        return context.forecast
    if len(forecasts) == 1:
        if forecasts[0] not in names:
            problem = f"the forecast {forecasts[0]!r} is no observation. {_near(forecasts[0], names)}"
            raise control.error(control.options["forecasts"].number, problem)
        reading.notes.append(f"The quantity is the control file's forecast, {forecasts[0]}.")
        return forecasts[0]
    if not context.thresholds:
        return None
    if not forecasts:
        raise InputError("model.quantity: missing. Give the name of an observation.")
    raise InputError(
        f"model.quantity: missing, and the control file has several forecasts: {', '.join(forecasts[:20])}. "
        f"Name the one that the thresholds are for, or give each a table such as [forecasts.{forecasts[0]}]."
    )


def with_weights(
    section: PestSection, context: Context, reading: Reading, rows: Rows, quantity: str | None
) -> set[str]:
    """The forecasts that have a weight, although the case does not say that they were measured.

    pyEMU gives every output a weight of 1, and the model's own result as its value. As a datum, that would
    hold the forecast near this result and hide its tail.
    """
    names = rows.names("obsnme")
    measured = {_observation("measured", name, names) for name in section.measured}
    weighted = {name for name, weight in zip(names, rows.numbers("weight"), strict=True) if weight > 0.0}
    weighted -= measured
    forecasts = weighted.intersection(_declared(reading.control, rows))
    if quantity in weighted - forecasts:
        if context.has_forecasts:  # the others are read without it, and all must have the same data
            raise rows.error(
                names.index(quantity),
                f"{quantity} is a forecast, but has a weight. Give it 0, or add measured = "
                f'["{quantity}"] to [model] if its value is a measurement.',
            )
        forecasts.add(quantity)
    if forecasts:
        first = quantity if quantity in forecasts else min(forecasts)
        others = f" So has each of {counted(len(forecasts) - 1, 'other')}." if len(forecasts) > 1 else ""
        reading.warn(
            f"The forecast {first} has a weight in {reading.control.path.name}.{others} A forecast does not "
            f'count as a datum. Give it a weight of 0, or add measured = ["{first}"] to [model] if its value '
            "is a measurement."
        )
        reading.corrections.add(f"no data: {', '.join(sorted(forecasts))}")
    return forecasts


def _observation(key: str, given: str, names: list[str]) -> str:
    if (name := folded(given)) not in names:
        raise InputError(f"model.{key}: the control file has no observation {name!r}. {_near(name, names)}")
    return name


def _near(name: str, names: list[str]) -> str:
    near = difflib.get_close_matches(name, names[:20_000], 1)
    return f"Did you mean {near[0]!r}?" if near else "Add it to the observations, with a weight of 0."
