"""From `model.uncertain` and `model.forecast.changes` to the numbers that they change."""

import contextlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.case.modflow.cells import Chooser
from postrisk_mpi.case.modflow.folder import Absent, ModelFolder
from postrisk_mpi.case.modflow.keys import InputSection, UncertainSection
from postrisk_mpi.case.schema.checking import suggest
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.inputs import names
from postrisk_mpi.formats.modflow.inputs.base import Input, Missing, Wanted
from postrisk_mpi.models.modflow.boundaries import require_boundname

_HOMES = {"recharge": "rch", "rech": "rch", "evtr": "evt", "evapotranspiration": "evt"}


@dataclass(frozen=True, eq=False)
class Selection:
    """The numbers of one input that an entry has chosen."""

    key: str
    entry: InputSection
    input: Input
    chosen: Ints
    followers: tuple[Input, ...]

    @property
    def cells(self) -> Ints:
        return self.input.cells[self.chosen]


def read_by_period(model: ModelFolder, entries: Iterable[InputSection]) -> None:
    """A package is read only once. So those whose stress periods must be apart are read before all else."""
    for entry in filter(_by_period, entries):
        with contextlib.suppress(Missing):  # `select` says so
            model.find(wanted_by(entry))


def select(models: Mapping[ModelFolder, Mapping[str, InputSection]]) -> dict[ModelFolder, list[Selection]]:
    """An entry must fit one model at least, such as porosity where only the forecast has transport."""
    selections: dict[ModelFolder, list[Selection]] = {}
    lacking: dict[str, list[tuple[ModelFolder, Missing]]] = {}
    for model, entries in models.items():
        selections[model] = []
        for key in entries:
            try:
                selections[model] += _select(entries[key], key, model)
            except Missing as error:
                lacking.setdefault(key, []).append((model, error))
    for key, ((model, problem), *others) in lacking.items():
        if len(others) + 1 < sum(key in entries for entries in models.values()):
            model.context.notes.append(f"{key} does not apply to the model in {model.folder}: {problem}")
        elif not (isinstance(problem, Absent) and model.context.has_forecasts):
            raise InputError(f"{key}: {problem}")
    return selections


def _by_period(entry: InputSection) -> bool:
    return bool(entry.periods or (isinstance(entry, UncertainSection) and entry.series))


def wanted_by(entry: InputSection) -> Wanted:
    """Return what an entry names, with the package or the usual spelling that it implies. Raises Missing."""
    array = entry.array
    package = entry.package or _HOMES.get(array)
    if package is None:
        arrays = (*names.FLOW_ARRAYS, *names.TRANSPORT_ARRAYS)
        if not (spelt := names.among(array, arrays)):
            raise Missing(
                f"there is no array {array!r}. {suggest(array, arrays, 'arrays')} A column of a list needs "
                'its package, as in package = "wel".'
            )
        array = spelt
    return Wanted(array, package, entry.model, _by_period(entry))


def _select(entry: InputSection, key: str, model: ModelFolder) -> list[Selection]:
    """Return what an entry chooses of each input that it names."""
    chooser = Chooser(entry, key, model.layout, model.context)
    wanted = wanted_by(entry)
    mask = chooser.mask()
    inputs = model.find(wanted)
    if isinstance(entry, UncertainSection) and entry.zones:
        if absent := sorted(set(entry.zones) - set(np.unique(zones := chooser.zones()).tolist())):
            raise InputError(f"{key}.zones: {entry.zone_file} has no zone {absent[0]}.")
        mask &= np.isin(zones, list(entry.zones))
    _check_times_and_names(entry, key, model, inputs)
    # A reach that has no cell is chosen unless the entry is about cells.
    by_field = isinstance(entry, UncertainSection) and entry.field_name is not None
    mask = np.append(mask, not (entry.has_cells or by_field or entry.zone_file))
    selections = []
    for target in inputs:
        chosen = mask[target.cells] & target.active
        if target.name in names.TRANSPORT_ARRAYS:
            chosen &= model.layout.active.ravel()[target.cells]
        if entry.periods and target.periods is not None:
            chosen &= np.isin(target.periods + 1, entry.periods)
        if entry.boundname:
            chosen &= np.array(target.boundnames or "") == entry.boundname
        if chosen.any():
            followers = _followers(entry, key, model, target)
            selections.append(Selection(key, entry, target, np.flatnonzero(chosen), followers))
    if not selections and entry.layers and inputs[0].layer is not None and not entry.has_place:
        raise InputError(f"{key}.layers: these layers have no active cell with {wanted.array}.")
    if not selections:
        raise Missing(f"no {inputs[0].name} of {inputs[0].origin} lies in the chosen cells and periods.")
    _check_values(entry, key, wanted.array, selections)
    return selections


def _check_times_and_names(
    entry: InputSection, key: str, model: ModelFolder, inputs: Sequence[Input]
) -> None:
    count = len(model.layout.timeline.periods)
    first = inputs[0]
    if _by_period(entry) and any(column.periods is None for column in inputs):
        raise InputError(f"{key}: {first.name} is the same in all stress periods. Delete periods or series.")
    if entry.periods and entry.periods[-1] > count:
        raise InputError(
            f"{key}.periods: there is no period {entry.periods[-1]}; the model's are 1 to {count}."
        )
    if entry.boundname:
        known = (name for column in inputs for name in column.boundnames or ())
        require_boundname(entry.boundname, known, str(first.origin))


def _check_values(entry: InputSection, key: str, array: str, selections: Sequence[Selection]) -> None:
    """Raise InputError where the user's values do not go with the way that the entry changes them."""
    for selection in selections:
        name = selection.input.name
        origin = selection.input.origin
        values = selection.input.values[selection.chosen]
        meaning = names.kind_of(name).meaning
        layer = (selection.input.layer or 0) + 1
        if array in ("k", "tran") and name in ("k", "tran") and name != array:
            raise InputError(
                f"{key}.array: {origin} gives layer {layer} a {meaning}, not a "
                f"{names.kind_of(array).meaning}. "
                f'Use array = "{name}", or "horizontal" to multiply whichever each layer has.'
            )
        if selection.input.ratio and entry.apply != "multiply":
            raise InputError(f"{key}.apply: {origin} gives {name} as a ratio or a time series. Multiply it.")
        is_sound = (np.isfinite(values) & (values >= 0)).all()
        if entry.apply == "multiply" and name in names.HORIZONTAL and not is_sound:
            raise InputError(
                f"{origin}: the {meaning} of layer {layer} is negative or not finite in an active cell. "
                "Correct it."
            )
    if entry.apply == "multiply" and not any(
        selection.input.values[selection.chosen].any() for selection in selections
    ):
        raise InputError(
            f"{key}: {array} is 0 wherever it is chosen, so there is no active cell that a factor would "
            'change. Choose other layers or cells, or use apply = "replace" or "add".'
        )


def _followers(entry: InputSection, key: str, model: ModelFolder, leader: Input) -> tuple[Input, ...]:
    """Return the arrays that `also` names, in the leader's layer. Warn if it leaves out an array K22."""

    def beside(word: str) -> Input | None:
        try:
            layers = model.find(wanted_by(InputSection(array=word, apply="multiply", model=entry.model)))
        except Missing:
            return None
        return next((layer for layer in layers if np.array_equal(layer.cells, leader.cells)), None)

    if entry.also is None and leader.name == "k" and leader.origin not in model.warned_of_k22:
        model.warned_of_k22.add(leader.origin)
        named = any(other.array == "k22" for other in model.section.entries.values())
        if not named and (other := beside("k22")) and not other.ratio:
            logging.getLogger("postrisk").warning(
                f"{leader.origin} gives K22 as an array of its own, so the field changes only the flow "
                f'along rows. To change both, set {key}.also = ["k22"]; to keep it so, set also = [].'
            )
    followers = []
    for word in entry.also or ():
        other = beside(word) if leader.periods is None else None
        if other is None or other is leader:
            raise InputError(f"{key}.also: {leader.origin} has no array {word}. Delete it from the list.")
        if not other.ratio and other not in followers:
            followers.append(other)
    return tuple(followers)
