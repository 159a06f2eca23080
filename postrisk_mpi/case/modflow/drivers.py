"""What drives each uncertain input: the grids of the fields, and the places of their values in a row."""

from collections.abc import Mapping, Sequence

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.case.modflow.cells import Chooser
from postrisk_mpi.case.modflow.folder import ModelFolder
from postrisk_mpi.case.modflow.inputs import Selection, wanted_by
from postrisk_mpi.case.modflow.keys import ChangeSection, UncertainSection
from postrisk_mpi.case.schema.checking import suggest
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.modflow.inputs import names
from postrisk_mpi.models.modflow.uncertain import Change, Uncertain
from postrisk_mpi.parameters import NamedField, count_cells


def field_grids(
    main: ModelFolder, entries: Mapping[str, UncertainSection], selections: Sequence[Selection]
) -> tuple[NamedField, ...]:
    """A field has the cells of the entries that it drives, and a series has the model's stress periods."""
    declared, layout, fields = main.context.declared, main.layout, list[NamedField]()
    _check_names(main, entries)
    for name in [""] * declared.main_field + list(declared.fields):
        used, layers = np.zeros(layout.active.size, bool), set[int]()
        for key, entry in entries.items():
            if entry.field_name != name:
                continue
            own = [one for one in selections if one.key == key]
            if not own or (own[0].input.periods is None and own[0].input.layer is not None):
                # An array has its layers whole, whichever model of a forecast has it.
                used |= Chooser(entry, key, layout, main.context, layout.active).mask()
                if not entry.has_place:
                    layers.update(k - 1 for k in entry.layers or range(1, layout.shape[0] + 1))
            for one in own:
                used[one.cells] = True
        layers.update(np.flatnonzero(used.reshape(layout.shape[0], -1).any(axis=1)).tolist())
        grid = layout.grid(sorted(layer for layer in layers if layer < layout.shape[0]), used)
        fields.append(NamedField(name, grid, count_cells(fields)))
    lengths = np.array([period.length for period in layout.timeline.periods])
    periods = StructuredGrid((layout.timeline.period_ends - lengths / 2,), units=layout.time_units)
    for name in declared.series:
        fields.append(NamedField(name, periods, count_cells(fields), in_time=True))
    return tuple(fields)


def _check_names(main: ModelFolder, entries: Mapping[str, UncertainSection]) -> None:
    """Each entry names something of the prior, and everything there drives an entry."""
    declared, used = main.context.declared, set()
    lists = {"field": declared.fields, "series": declared.series, "parameter": declared.scalars}
    homes = {"field": "prior.fields", "series": "prior.series", "parameter": "prior.parameters"}
    for key, entry in entries.items():
        named = [(what, getattr(entry, what)) for what in lists if getattr(entry, what)]
        for what, name in [*named, *(("parameter", name) for name in (entry.zones or {}).values())]:
            if name not in lists[what]:
                known = suggest(name, lists[what], "names there") if lists[what] else "Add it there."
                raise InputError(f"{key}: there is no {name!r} in {homes[what]}. {known}")
            used.add((what, name))
        if entry.field_name == "" and not declared.main_field:
            raise InputError(f"{key}: the prior has no main field. Name a parameter, a field or a series.")
    if declared.main_field and "" not in (entry.field_name for entry in entries.values()):
        raise InputError(
            'model.uncertain: no entry uses the field of [prior]. Add one, or set prior.kind = "independent".'
        )
    for what, own in lists.items():
        for name in (name for name in own if (what, name) not in used):
            raise InputError(
                f"{homes[what]}: {name!r} drives nothing. Name it in an entry of model.uncertain, or remove "
                "it."
            )


def uncertain(model: ModelFolder, selections: Sequence[Selection], fields: Sequence[NamedField]) -> Uncertain:
    by_name, scalars = {field.name: field for field in fields}, model.context.declared.scalars
    changes, places = [], {name: count_cells(fields) + at for at, name in enumerate(scalars)}
    for one in selections:
        entry, chosen, logarithmic = one.entry, one.chosen, False
        numbers: Ints | float
        if isinstance(entry, ChangeSection):
            numbers = entry.value
        else:
            assert isinstance(entry, UncertainSection)
            logarithmic = not (entry.parameter or entry.zones)
            if entry.parameter:
                numbers = np.array([places[entry.parameter]])
            elif entry.zones:
                zones, at = np.unique(
                    Chooser(entry, one.key, model.layout, model.context).zones()[one.cells],
                    return_inverse=True,
                )
                numbers = np.array([places[entry.zones[zone]] for zone in zones.tolist()])[at]
            elif entry.series:
                assert one.input.periods is not None
                numbers = by_name[entry.series].first + one.input.periods[chosen]
            else:
                field = by_name[entry.field or ""]
                numbers = field.first + np.searchsorted(field.grid.model_cells(), one.cells)
        for_transport = model.is_for_transport(wanted_by(entry))
        changes.append(
            Change(
                one.key, one.input, chosen, entry.apply, numbers, logarithmic, one.followers, for_transport
            )
        )
    return Uncertain(changes, model.layout.numbering)


def label(
    field: NamedField, entries: Mapping[str, UncertainSection], selections: Sequence[Selection]
) -> Label:
    """What a field stands for, such as "ln multiplier of conductivity"."""
    texts = []
    for key, entry in entries.items():
        if field.name == (entry.series if field.in_time else entry.field_name):
            array = wanted_by(entry).array
            name = (
                array
                if array in names.HORIZONTAL
                else next((one.input.name for one in selections if one.key == key), array)
            )
            form = {"multiply": "ln multiplier of {}", "replace": "ln {}", "add": "change in {}"}[entry.apply]
            texts.append(form.format(names.kind_of(name).meaning))
    return Label(" and ".join(dict.fromkeys(texts)))
