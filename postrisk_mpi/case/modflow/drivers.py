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
from postrisk_mpi.formats.modflow.inputs import names
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.modflow.uncertain import Change, Uncertain
from postrisk_mpi.parameters import NamedField, count_cells


def field_grids(
    main: ModelFolder, entries: Mapping[str, UncertainSection], selections: Sequence[Selection]
) -> tuple[NamedField, ...]:
    """A field has the cells of the entries that it drives, and a series has the model's stress periods."""
    declared = main.context.declared
    layout = main.layout
    fields: list[NamedField] = []
    _check_names(main, entries)
    for name in ("", *declared.fields) if declared.main_field else declared.fields:
        used = np.zeros(layout.active.size, bool)
        layers: set[int] = set()
        for key, entry in entries.items():
            if entry.field_name != name:
                continue
            driven = [selection for selection in selections if selection.key == key]
            if not driven or (driven[0].input.periods is None and driven[0].input.layer is not None):
                # An array has its layers whole, whichever model of a forecast has it.
                used |= Chooser(entry, key, layout, main.context, layout.active).mask()
                if not entry.has_place:
                    layers.update(k - 1 for k in entry.layers or range(1, layout.shape[0] + 1))
            for selection in driven:
                used[selection.cells] = True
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
    declared = main.context.declared
    used = set()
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
    for what, known_names in lists.items():
        for name in (name for name in known_names if (what, name) not in used):
            raise InputError(
                f"{homes[what]}: {name!r} drives nothing. Name it in an entry of model.uncertain, or remove "
                "it."
            )


def uncertain(model: ModelFolder, selections: Sequence[Selection], fields: Sequence[NamedField]) -> Uncertain:
    """Return the changes that a row of parameters makes to the model."""
    changes = []
    for selection in selections:
        entry = selection.entry
        change = Change(
            selection.key,
            selection.input,
            selection.chosen,
            entry.apply,
            _places(model, selection, fields),
            logarithmic=isinstance(entry, UncertainSection) and not (entry.parameter or entry.zones),
            followers=selection.followers,
            for_transport=model.is_for_transport(wanted_by(entry)),
        )
        changes.append(change)
    return Uncertain(changes, model.layout.numbering)


def _places(model: ModelFolder, selection: Selection, fields: Sequence[NamedField]) -> Ints | float:
    """Return `Change.places`. A row has the fields and the series, and then the scalars."""
    entry = selection.entry
    if isinstance(entry, ChangeSection):
        return entry.value
    assert isinstance(entry, UncertainSection)
    scalars = {name: at for at, name in enumerate(model.context.declared.scalars, count_cells(fields))}
    if entry.parameter:
        return np.array([scalars[entry.parameter]])
    if entry.zones:
        zones = Chooser(entry, selection.key, model.layout, model.context).zones()[selection.cells]
        return np.array([scalars[entry.zones[zone]] for zone in zones.tolist()])
    field = {field.name: field for field in fields}[entry.series or entry.field or ""]
    if entry.series:
        assert selection.input.periods is not None
        return field.first + selection.input.periods[selection.chosen]
    return field.first + np.searchsorted(field.grid.model_cells(), selection.cells)


def label(
    field: NamedField, entries: Mapping[str, UncertainSection], selections: Sequence[Selection]
) -> Label:
    """Return what a field stands for, such as "ln multiplier of conductivity"."""
    texts = []
    for key, entry in entries.items():
        if field.name == (entry.series if field.in_time else entry.field_name):
            name = wanted_by(entry).array
            if name not in names.HORIZONTAL:
                name = next((chosen.input.name for chosen in selections if chosen.key == key), name)
            form = {"multiply": "ln multiplier of {}", "replace": "ln {}", "add": "change in {}"}[entry.apply]
            texts.append(form.format(names.kind_of(name).meaning))
    return Label(" and ".join(dict.fromkeys(texts)))
