"""What the answer rests on: what was uncertain and by how much, what was held certain, and the data."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.arrays import Floats
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.report import hydrographs, places, question, words
from postrisk_mpi.report.parts import Cell, PageSection, PageTable, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import Setting
from postrisk_mpi.store.site import CORRELATED_ERRORS

_MOST_ROWS = 12
_MOST_NAMED = 3
_NUMBERING = re.compile(r"[_:.-]\d+([_:.-].*)?$|\d+$")  # as in hk12, or k33_0_004_017
_PEST_PRIOR = "The prior of "  # the note that says how a project's parameters vary and are correlated
_CERTAIN = {
    "modflow": "all else in the MODFLOW files, such as the grid, the layers, and the boundaries and stresses "
    "that are not listed as uncertain",
    "pest": "the project's fixed parameters, and all that its templates do not write",
    "aquifer2d": "the aquifer's size, boundaries, wells and transport properties",
    "flow1d": "the column's length, boundaries and sources",
}


def _range(values: Floats, digits: int = 3) -> str:
    ends = [words.number(float(end), digits) for end in (values.min(), values.max())]
    return " to ".join(dict.fromkeys(ends))


def _field_keys(study: Study, field: NamedField) -> Mapping[str, Any]:
    prior = study.document.get("prior") or {}
    tables = (*prior.get("fields", ()), *prior.get("series", ()))
    return next((table for table in tables if table.get("name") == field.name), {}) if field.name else prior


def _spread(study: Study, field: NamedField) -> tuple[str, str | None]:
    """Return the prior's spread in words: as a standard deviation, and for a logarithm as a factor too."""
    label = study.setting.label(field)
    std = study.setting.prior_std[field.place][places.active(field.grid)]
    text = f"a standard deviation of {_range(std, 2)} {words.units(label.units)}".strip()
    if not (label.name.startswith("ln ") and std.max() < 20.0):
        return text, None
    return text, f"within a factor of {words.number(math.exp(1.96 * std.max()), 2)} in 95 % of cases"


def _in_brief(study: Study, field: NamedField) -> str:
    spread, factor = _spread(study, field)
    where = "stress period" if field.in_time else "cell"
    if factor:
        return f"the {places.plain_name(study.setting, field)} in each {where}, {factor}"
    return f"the {places.field_name(study.setting, field)} in each {where}, with {spread}"


def _target(study: Study, kind: str, name: str) -> str:
    """Return the arrays of a MODFLOW model that a field, series or parameter acts on."""
    entries = study.document.get("model", {}).get("uncertain", [])
    effects = []
    for entry in entries if isinstance(entries, list) else [entries]:
        drivers = [(key, entry[key]) for key in ("field", "series", "parameter") if key in entry]
        drivers += [("parameter", zoned) for zoned in entry.get("zones", {}).values()]
        if (kind, name) in (drivers or [("field", "")]):
            array = " ".join(filter(None, [entry.get("package", "").upper(), entry["array"].upper()]))
            verb = {"multiply": "multiplies", "replace": "replaces", "add": "is added to"}[entry["apply"]]
            cells = question.cells(entry)
            effects.append(f"{verb} {array} in {cells}" if cells else f"{verb} {array}")
    return f" It {' and '.join(effects[:_MOST_NAMED])}." if effects else ""


def _field_row(study: Study, field: NamedField) -> list[Cell]:
    keys = _field_keys(study, field)
    mean = study.setting.prior_mean[field.place][places.active(field.grid)]
    text = (
        f"{counted(len(mean), 'stress period' if field.in_time else 'cell')}, with a mean of {_range(mean)}"
    )
    text += f" and {', so '.join(filter(None, _spread(study, field)))}."
    if lengths := np.ravel(keys.get("length", keys.get("time", []))).tolist():
        reach = f"{' by '.join(map(words.number, lengths))} {words.units(field.grid.units)}".strip()
        covariance = keys.get("covariance", "exponential")
        text += f" Values within about {reach} are alike ({covariance} covariance)."
    if "facies" in keys:
        text += " It takes the values of a few facies."
    if "measurements" in keys:
        text += f" It honours the measurements in {keys['measurements']}."
    text += _target(study, "series" if field.in_time else "field", field.name)
    return [places.field_name(study.setting, field), text]


def _scalar_groups(names: Sequence[str]) -> dict[str, list[int]]:
    """Return the scalars' places by name. Of many, those that differ only in a number share one."""
    groups = defaultdict(list)
    for index, name in enumerate(names):
        groups[_NUMBERING.sub("", name) if len(names) > _MOST_ROWS else name].append(index)
    return {f"{stem}…" if len(group) > 1 else names[group[0]]: group for stem, group in groups.items()}


def _scalar_rows(study: Study) -> Iterator[list[Cell]]:
    setting = study.setting
    prior = study.document.get("prior") or {}
    families = {table["name"]: table.get("distribution", "norm") for table in prior.get("parameters", ())}
    means, stds = setting.scalars(setting.prior_mean), setting.scalars(setting.prior_std)
    groups = list(_scalar_groups(setting.names).items())
    for name, members in groups[:_MOST_ROWS]:
        if len(members) > 1:
            text = f"{len(members):,} parameters, with means of {_range(means[members])}"
            yield [name, f"{text} and standard deviations of {_range(stds[members], 2)}."]
            continue
        mean, std = float(means[members[0]]), float(stds[members[0]])
        family = {"norm": "normal", "lognorm": "lognormal"}.get(families.get(name, ""), families.get(name))
        text = f"A mean of {words.within(mean, std)} and a standard deviation of {words.number(std, 2)}"
        text += f" ({family})." if family else "."
        yield [name, text + _target(study, "parameter", name)]
    if others := sum(len(members) for _, members in groups[_MOST_ROWS:]):
        yield [f"{others:,} more", "See parameters.csv."]


def _scalars_in_brief(setting: Setting) -> str:
    groups = _scalar_groups(setting.names)
    total = counted(len(setting.names), "parameter")
    if len(groups) > 2 * _MOST_NAMED:
        return total
    if len(groups) < len(setting.names):
        return f"{total} ({', '.join(map(words.short, groups))})"
    moments = (setting.scalars(values).tolist() for values in (setting.prior_mean, setting.prior_std))
    return ", ".join(
        f"{words.short(name)} ({words.with_spread(mean, std)})"
        for name, mean, std in zip(setting.names, *moments, strict=True)
    )


def _data(study: Study) -> str:
    """Return a phrase for each kind of observation; nothing without data."""
    seen = study.setting.observed
    if seen is None:
        return ""
    records = study.setting.site.records
    label = study.setting.description.observation
    kinds = np.array(records.kind if records else [label.name] * len(seen.names))
    phrases = []
    for kind, count in Counter(kinds.tolist()).items():
        rows = np.flatnonzero(kinds == kind)
        text = counted(count, "observation")
        if kind != "observation":
            text += f" of {kind.replace('_', ' ')}"
        if records:
            text += f" at {counted(len({records.place[row] for row in rows}), 'place')}"
            text += f", {hydrographs.period(records, rows)}" if np.ptp(records.time[rows]) > 0.0 else ""
        units = words.units(records.units[rows[0]] if records else label.units)
        phrases.append(f"{text}, with standard errors of {_range(seen.stds[rows], 2)} {units}".strip())
    return "; ".join(phrases)


def _certain(study: Study) -> str:
    return _CERTAIN.get(str(study.keys.get("model.kind")), "the model itself, and all its other inputs")


def brief(study: Study) -> list[str]:
    """Return three lines for the first page: what is uncertain, what is not, and the data."""
    setting = study.setting
    inputs = [_in_brief(study, field) for field in setting.fields]
    if len(inputs) > _MOST_NAMED:
        inputs[_MOST_NAMED:] = [f"{len(inputs) - _MOST_NAMED} more fields"]
    if setting.names:
        inputs.append(_scalars_in_brief(setting))
    stated = (note for note in setting.site.notes or () if note.startswith(_PEST_PRIOR))
    return [
        " ".join([f"Uncertain: {'; '.join(inputs)}.", *stated]),
        f"Held certain: {_certain(study)}.",
        f"Data: {_data(study) or 'none'}.",
    ]


def section(study: Study) -> PageSection:
    setting = study.setting
    notes = study.setting.site.notes
    seen = study.setting.observed
    rows = [*(_field_row(study, field) for field in setting.fields), *_scalar_rows(study)]
    parts: list[Part] = [
        "These inputs were taken as uncertain. What was assumed about them before the data is the prior.",
        PageTable((), rows),
        f"Held certain: {_certain(study)}. An error in these, or a process that the model lacks, is not in "
        "the probability or its interval.",
    ]
    if seen:
        law = "have heavy tails (Student's t)" if study.has_heavy_tails else "are normal"
        linked = any(key.startswith("data.correlation") for key in study.keys)
        linked |= CORRELATED_ERRORS in (notes or ())
        text = f"The data are {_data(study)}. "
        text += f"Their errors {law}, and are {'correlated' if linked else 'independent'}."
        if limits := np.count_nonzero(seen.sides):
            text += f" Of these, {limits:,} give only a limit that the value lay below or above."
        parts.append(text)
    if notes:
        parts += ["How the input was read, and what was left out:", PageTable((), [[note] for note in notes])]
    elif seen and notes is None:
        parts.append("This run kept no record of data that were left out.")
    elif seen:
        parts.append("No data were left out.")
    return PageSection("The assumptions", parts)
