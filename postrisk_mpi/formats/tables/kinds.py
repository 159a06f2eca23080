"""What each row of a table is a measurement of: a head, a drawdown, a concentration or a flow."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from postrisk_mpi.formats import units
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.table import Table

_TYPES = r"(obs|observation|data|measurement)?type"
_PARAMETERS = r"(param|parameter|variable|characteristic|determinand)(name)?"
_SUBSTANCES = r"(analyte|constituent|chemical|compound|substance|contaminant)(name)?"
_OTHER_MEASUREMENT = re.compile(
    r"(water|air)?temp(erature)?|(stream|base|river)?flow|flux|discharge|depth(to(ground)?water)?|dtw"
    r"|pressure|ph|ec|(electrical|specific)?conduct(ivity|ance)|rain(fall)?|precipitation"
)
# What a MODFLOW model gives besides. "flow" alone is a flow between zones, which the case must describe.
_FURTHER = {
    headers.squeezed(kind): kind for kind in ("outflow", "streamflow", "stage", "flow", "head_difference")
}


def kind_column(table: Table) -> str | None:
    """Return the column "kind", or else one such as "type" that names a kind other than head in some row."""
    for at in _columns(table, _TYPES, _PARAMETERS) if "kind" not in table.settled else ():
        if any(headers.parse(text).kind not in ("", "head") for text in set(table.entries(at))):
            return table.columns[at]
    return "kind" if "kind" in table.columns else None


def stated_kinds(table: Table) -> list[str]:
    """Return each row's kind as far as the table or the case shows it, and "" where neither does."""
    column = kind_column(table)
    naming = [table.columns.index(column)] if column else []
    if "kind" not in table.settled:
        naming += _columns(table, _TYPES, _PARAMETERS, _SUBSTANCES)
    has_analytes = bool(_columns(table, _SUBSTANCES))

    @functools.cache
    def kind(unit: str, *texts: str) -> str:
        named = next(filter(None, (headers.parse(text).kind for text in texts)), table.kind)
        unit = unit or table.units.get("value") or table.unit
        is_solute = units.is_concentration(unit) if unit else has_analytes
        return named or ("concentration" if is_solute else "")

    return list(map(kind, table.entries("unit"), *map(table.entries, naming)))


def read_kinds(table: Table, known: Sequence[str]) -> list[str]:
    """Return each row's kind for a MODFLOW model. `known` has those that the case gives, and blanks."""
    kinds = []
    for row, (in_case, text) in enumerate(zip(known, table.optional(kind_column(table)), strict=True)):
        further = _FURTHER.get(headers.squeezed(text or table.kind), "")
        if in_case and text and (further or headers.parse(text).kind or in_case) != in_case:
            raise table.error(row, f"the kind is {text[:40]!r}, but model.outputs has {in_case}. Delete one.")
        kinds.append(in_case or further)
    rest = [row for row, kind in enumerate(kinds) if not kind]
    of_cells = iter(_kinds_of_cells(table.take(np.array(rest))) if rest else ())
    return [kind or next(of_cells) for kind in kinds]


def _kinds_of_cells(table: Table) -> list[str]:
    """Return the kinds of rows that are no flows. A row is a head unless something says otherwise."""
    for at in _columns(table, _TYPES, _PARAMETERS) if "kind" not in table.settled else ():
        _check_other_measurements(table, at)
    for row, text in enumerate(table.optional(kind_column(table))):
        name = headers.parse(text or "head")
        if not name.kind or name.unit:
            raise table.place_error(
                row,
                f"there is no kind {text[:40]!r}. Use head, drawdown or concentration, or for a MODFLOW "
                "model outflow, streamflow or stage; or choose the rows with data.select.",
            )
    kinds = stated_kinds(table)
    for at in _columns(table, _PARAMETERS, _SUBSTANCES):
        _check_parameters(table, at, kinds)
    return [kind or "head" for kind in kinds]


def _columns(table: Table, *patterns: str) -> list[int]:
    names = map(headers.squeezed, table.columns)
    return [at for at, name in enumerate(names) if re.fullmatch("|".join(patterns), name)]


def _remedy(table: Table, at: int, example: str) -> str:
    choice = f'data.select = {{ "{table.headers[at]}" = "{example[:40]}" }}'
    return f"Choose the rows to use, as in {choice}, or list the column in data.ignore."


def _check_other_measurements(table: Table, at: int) -> None:
    """A type "discharge" may only describe the well, but it may as well be a flow."""
    texts = table.entries(at)
    if others := [
        text for text in dict.fromkeys(texts) if _OTHER_MEASUREMENT.fullmatch(headers.squeezed(text))
    ]:
        remedy = _remedy(table, at, next((text for text in texts if text not in others), "head"))
        problem = f"{others[0]!r} is not a head, a drawdown or a concentration."
        raise table.error(texts.index(others[0]), f"{problem} {remedy}")


def _check_parameters(table: Table, at: int, kinds: list[str]) -> None:
    """Nitrate is no head, and nitrate and chloride cannot both be the model's species."""
    has_units = "unit" in table.columns or table.units.get("value") or table.unit
    first: dict[str, str] = {}  # by kind
    table.used.add(table.columns[at])
    for row, (kind, text) in enumerate(zip(kinds, table.entries(at), strict=True)):
        if not text or headers.parse(text).kind:
            continue
        if not (kind or first or has_units):
            raise table.error(row, f"{text[:40]!r} would be taken for a head. Say what it is in data.kind.")
        if first.setdefault(kind, text).lower() != text.lower():
            both = f"both {first[kind][:40]!r} and {text[:40]!r}"
            remedy = _remedy(table, at, first[kind])
            raise table.error(row, f"{both} would be compared with the model's {kind or 'head'}. {remedy}")
