"""Which observation is the quantity, and which forecasts must not count as data."""

from postrisk_mpi.amounts import counted
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.names import folded, guess
from postrisk_mpi.formats.pest.observations import declared_forecasts

_ADD = "Add it to the observations, with a weight of 0."


def quantity(reading: Reading) -> str | None:
    """Return model.quantity, the observation that the forecast is named after, or the only ++forecasts."""
    control = reading.control
    names = reading.observed.names
    forecasts = declared_forecasts(control, reading.observed)
    if reading.section.quantity is not None:
        return _observation("quantity", reading.section.quantity, names)
    if reading.context.forecast in names:
        return reading.context.forecast
    if len(forecasts) == 1:
        if forecasts[0] not in names:
            problem = f"the forecast {forecasts[0]!r} is no observation. {guess(forecasts[0], names, _ADD)}"
            raise control.error(control.options["forecasts"].number, problem)
        reading.note(f"The quantity is the control file's forecast, {forecasts[0]}.")
        return forecasts[0]
    if not reading.context.thresholds:
        return None
    if not forecasts:
        raise InputError("model.quantity: missing. Give the name of an observation.")
    raise InputError(
        f"model.quantity: missing, and the control file has several forecasts: {', '.join(forecasts[:20])}. "
        f"Name the one that the thresholds are for, or give each a table such as [forecasts.{forecasts[0]}]."
    )


def with_weights(reading: Reading, quantity: str | None) -> set[str]:
    """Return the forecasts that have a weight, although the case does not say that they were measured.

    pyEMU gives every output a weight of 1, and the model's own result as its value. As a datum, that would
    hold the forecast near this result and hide its tail.
    """
    observed = reading.observed
    weighted = {name for name, weight in zip(observed.names, observed.weights, strict=True) if weight > 0.0}
    weighted -= {_observation("measured", name, observed.names) for name in reading.section.measured}
    forecasts = weighted.intersection(declared_forecasts(reading.control, observed))
    if quantity in weighted - forecasts:
        if reading.context.has_forecasts:  # the others are read without it, and all must have the same data
            raise observed.rows.error(
                observed.names.index(quantity),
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
        reading.findings.corrections.add(f"no data: {', '.join(sorted(forecasts))}")
    return forecasts


def _observation(key: str, given: str, names: list[str]) -> str:
    if (name := folded(given)) not in names:
        hint = guess(name, names, _ADD)
        raise InputError(f"model.{key}: the control file has no observation {name!r}. {hint}")
    return name
