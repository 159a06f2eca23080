"""What each row of a table is a measurement of: a head, a drawdown, a concentration or a flow."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from postrisk_mpi.formats import units
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.table import Table

_TYPES = re.compile(r"(obs|observation|data|measurement)?type")
_PARAMETERS = re.compile(r"(param|parameter|variable|characteristic|determinand)(name)?")
_SUBSTANCES = re.compile(r"(analyte|constituent|chemical|compound|substance|contaminant)(name)?")
_OTHER_MEASUREMENT = re.compile(
    r"(water|air)?temp(erature)?|(stream|base|river)?flow|flux|discharge|depth(to(ground)?water)?|dtw"
    r"|pressure|ph|ec|(electrical|specific)?conduct(ivity|ance)|rain(fall)?|precipitation"
)
# What a MODFLOW model gives besides. "flow" alone is a flow between zones, which the case must describe.
_FURTHER = {
    headers.squeezed(kind): kind for kind in ("outflow", "streamflow", "stage", "flow", "head_difference")
}


def kind_column(table: Table) -> str | None:
    """The column "kind", or else one such as "type" that names a kind other than head in some row."""
    for at in _columns(table, _TYPES, _PARAMETERS) if "kind" not in table.settled else ():
        if any(headers.parse(text).kind not in ("", "head") for text in {row[at] for row in table.cells}):
            return table.columns[at]
    return "kind" if "kind" in table.columns else None


def stated_kinds(table: Table) -> list[str]:
    """Each row's kind as far as the table or the case shows it, and "" where neither does."""
    naming = [table.columns.index(column) for column in filter(None, [kind_column(table)])]
    naming += _columns(table, _TYPES, _PARAMETERS, _SUBSTANCES) if "kind" not in table.settled else []
    has_analytes = bool(_columns(table, _SUBSTANCES))

    @functools.cache
    def kind(unit: str, *texts: str) -> str:
        named = next(filter(None, (headers.parse(text).kind for text in texts)), table.kind)
        unit = unit or table.units.get("value") or table.unit
        solute = units.is_concentration(unit) if unit else has_analytes
        return named or "concentration" * solute

    return list(map(kind, table.entries("unit"), *(table.entries(table.columns[at]) for at in naming)))


def read_kinds(table: Table, known: Sequence[str] | None = None) -> list[str]:
    """The kinds for a groundwater model, in which a row is a head unless something says otherwise.

    A model that also gives flows passes the kinds that are `known` from the case, with "" for the others.
    """
    if known is not None:
        column = kind_column(table)
        texts = table.texts(column, blank="") if column else [""] * len(table)
        stated = [_FURTHER.get(headers.squeezed(text or table.kind), "") for text in texts]
        for row, (own, text) in enumerate(zip(known, texts, strict=True)):
            if own and text and (stated[row] or headers.parse(text).kind or own) != own:
                raise table.error(row, f"the kind is {text[:40]!r}, but model.outputs has {own}. Delete one.")
        kinds = [own or other for own, other in zip(known, stated, strict=True)]
        rest = [row for row, kind in enumerate(kinds) if not kind]
        plain = iter(
            read_kinds(table if len(rest) == len(table) else table.take(np.array(rest))) if rest else ()
        )
        return [kind or next(plain) for kind in kinds]
    column, found = kind_column(table), stated_kinds(table)
    if "kind" not in table.settled:
        _check_other_measurements(table)
    for row, text in enumerate(table.texts(column, blank="") if column else ()):
        name = headers.parse(text or "head")
        if not name.kind or name.unit:
            raise table.place_error(
                row,
                f"there is no kind {text[:40]!r}. Use head, drawdown or concentration, or for a MODFLOW "
                "model outflow, streamflow or stage; or choose the rows with data.select.",
            )
    for at in _columns(table, _PARAMETERS, _SUBSTANCES):
        _check_parameters(table, at, found)
    return [kind or "head" for kind in found]


def _columns(table: Table, *patterns: re.Pattern[str]) -> list[int]:
    names = [headers.squeezed(column) for column in table.columns]
    return [at for at, name in enumerate(names) if any(pattern.fullmatch(name) for pattern in patterns)]


def _remedy(table: Table, at: int, example: str) -> str:
    choice = f'data.select = {{ "{table.headers[at]}" = "{example[:40]}" }}'
    return f"Choose the rows to use, as in {choice}, or list the column in data.ignore."


def _check_other_measurements(table: Table) -> None:
    """A type "discharge" may only describe the well, but it may as well be a flow."""
    for at in _columns(table, _TYPES, _PARAMETERS):
        texts = list(dict.fromkeys(row[at] for row in table.cells))
        others = [text for text in texts if _OTHER_MEASUREMENT.fullmatch(headers.squeezed(text))]
        if others:
            row = next(row for row, cells in enumerate(table.cells) if cells[at] == others[0])
            remedy = _remedy(table, at, next((text for text in texts if text not in others), "head"))
            raise table.error(row, f"{others[0]!r} is not a head, a drawdown or a concentration. {remedy}")


def _check_parameters(table: Table, at: int, found: list[str]) -> None:
    """Nitrate is no head, and nitrate and chloride cannot both be the model's species."""
    first: dict[str, str] = {}
    table.used.add(table.columns[at])
    for row, (kind, text) in enumerate(zip(found, (cells[at] for cells in table.cells), strict=True)):
        if not text or headers.parse(text).kind:
            continue
        if (
            not kind
            and not first
            and "unit" not in table.columns
            and not (table.units.get("value") or table.unit)
        ):
            raise table.error(row, f"{text[:40]!r} would be taken for a head. Say what it is in data.kind.")
        if first.setdefault(kind, text).lower() != text.lower():
            both = f"both {first[kind][:40]!r} and {text[:40]!r}"
            remedy = _remedy(table, at, first[kind])
            raise table.error(row, f"{both} would be compared with the model's {kind or 'head'}. {remedy}")
