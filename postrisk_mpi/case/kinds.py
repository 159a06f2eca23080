"""What each row of a table is a measurement of: a head, a drawdown or a concentration."""

import logging
import re

from postrisk_mpi.case import headers, units
from postrisk_mpi.case.table import Table

_TYPES = re.compile(r"(obs|observation|data|measurement)?type")
_PARAMETERS = re.compile(r"(param|parameter|variable|characteristic|determinand)(name)?")
_SUBSTANCES = re.compile(r"(analyte|constituent|chemical|compound|substance|contaminant)(name)?")
_OTHER_MEASUREMENT = re.compile(
    r"(water|air)?temp(erature)?|(stream|base|river)?flow|flux|discharge|depth(to(ground)?water)?|dtw"
    r"|pressure|ph|ec|(electrical|specific)?conduct(ivity|ance)|rain(fall)?|precipitation"
)


def kind_column(table: Table) -> str | None:
    """A column such as "type" that names a kind other than head in some row."""
    for at in _columns(table, _TYPES, _PARAMETERS):
        if any(headers.parse(text).kind not in ("", "head") for text in {row[at] for row in table.cells}):
            return table.columns[at]
    return None


def read_kinds(table: Table) -> list[str]:
    """From the column "kind" or one such as "type". Else a row is a head, unless it is plainly a solute."""
    texts = table.texts("kind", blank="")
    if "kind" not in table.settled:
        texts = table.texts(kind_column(table) or "kind", blank="")
        _refuse_other_measurements(table)
    row_units = table.texts("unit", blank="") if "unit" in table.columns else [""] * len(table)
    solutes = units.is_concentration(table.units.get("value", "")) or bool(_columns(table, _SUBSTANCES))
    found = []
    for row, (text, unit) in enumerate(zip(texts, row_units, strict=True)):
        name = headers.parse(text or ("concentration" if solutes or units.is_concentration(unit) else "head"))
        if not name.kind or name.unit:
            raise table.error(
                row,
                f"there is no kind {text[:40]!r}. Use head, drawdown or concentration, or choose the rows "
                "with data.select.",
            )
        found.append(name.kind)
    _require_one_parameter(table, found)
    return found


def _columns(table: Table, *patterns: re.Pattern[str]) -> list[int]:
    names = [headers.squeezed(column) for column in table.columns]
    return [at for at, name in enumerate(names) if any(pattern.fullmatch(name) for pattern in patterns)]


def _remedy(table: Table, at: int, example: str) -> str:
    choice = f'data.select = {{ "{table.headers[at]}" = "{example[:40]}" }}'
    return f"Choose the rows to use, as in {choice}, or list the column in data.ignore."


def _refuse_other_measurements(table: Table) -> None:
    for at in _columns(table, _TYPES, _PARAMETERS):
        texts = [row[at] for row in table.cells]
        others = [
            text for text in dict.fromkeys(texts) if _OTHER_MEASUREMENT.fullmatch(headers.squeezed(text))
        ]
        if others:
            example = next((text for text in texts if text not in others), "head")
            raise table.error(
                texts.index(others[0]),
                f"{others[0]!r} is not a head, a drawdown or a concentration. {_remedy(table, at, example)}",
            )


def _require_one_parameter(table: Table, found: list[str]) -> None:
    """Nitrate and chloride cannot both be the model's species."""
    for at in _columns(table, _PARAMETERS, _SUBSTANCES):
        first: dict[str, str] = {}
        for row, (kind, cells) in enumerate(zip(found, table.cells, strict=True)):
            text = cells[at]
            if not text or headers.parse(text).kind or first.setdefault(kind, text).lower() == text.lower():
                continue
            error = table.error(
                row,
                f"both {first[kind][:40]!r} and {text[:40]!r} would be compared with the model's {kind}. "
                + _remedy(table, at, first[kind]),
            )
            if "kind" not in table.settled:
                raise error
            logging.getLogger("postrisk").warning(str(error))  # the table itself says what they are
            return
