"""The vertical datum of each water level. All must have the same one, which is taken to be the model's.

Agencies export a reading once for each datum, and once more as a depth. The offset between two datums changes
from place to place and a depth needs the height of the ground, so nothing is converted: rows are chosen.
"""

import functools
import logging
import re
from collections.abc import Sequence

import numpy as np

from postrisk_mpi.arrays import Bools
from postrisk_mpi.formats import dates, units
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.tables import headers
from postrisk_mpi.formats.tables.kinds import stated_kinds
from postrisk_mpi.formats.tables.repeats import measurement_keys
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.formats.units import DEPTH

OF_WELL = "datum of the well"  # the column that the wells' table adds

_USGS_CODES = {
    **dict.fromkeys(("72019", "61055", "30210"), DEPTH),
    **dict.fromkeys(("62610", "62612", "72020"), "NGVD29"),
    **dict.fromkeys(("62611", "62613"), "NAVD88"),
}
_DEPTH_NAME = re.compile(
    r"\b(depth|dtg?w|bg[ls]|bls|btoc|bmp|abstich|flurabstand)\b|^lev va$"
    r"|\bbelow (the )?(land|ground|surface|top|toc|casing|collar|measuring|mp|lsd?|reference|datum)"
)
_DATUM_HEADER = re.compile(r".*datum.*|(vertical|height|elevation)?(ref|reference|referentie)")
_PARAMETER_HEADER = re.compile(r"(usgs)?(p|parm|param|parameter|characteristic|variable)(cd|code|name)?")
_HORIZONTAL = re.compile(r"(nad|wgs|gda|etrs|osgb)\d*|unknown|unkwn|na|nan|none|null|")


def in_one_datum(table: Table, wanted: Sequence[str]) -> Table:
    """Return the table without the water levels in other datums than the `wanted` one.

    If none is wanted, only rows that repeat a measurement can be left out. Depths and a mixture are refused.
    """
    datums = np.array([datum for file in table.files for datum in _stated(file)])
    if wanted:
        others = ~np.isin(datums, ["", *map(_spelt, wanted)])
        if others.any() and (others | (datums == "")).all():
            listed = ", ".join(dict.fromkeys(datums[others]))
            raise table.error(None, f"no row has the datum in data.datum. They have {listed}.")
    else:
        others = _given_again(table, datums)
        _require_one(table, np.where(others, "", datums))
    return table.without({"as depths or in another vertical datum": others})


def _given_again(table: Table, datums: np.ndarray) -> Bools:
    """Return the depths that are also given as heights, and the heights in NGVD29 also in NAVD88."""
    if len(set(datums) - {""}) < 2:
        return np.zeros(len(table), bool)
    keys = measurement_keys(table)

    def also_in(rows: Bools) -> Bools:
        given = {keys[row] for row in np.flatnonzero(rows)} - {()}
        return np.array([key in given for key in keys])

    depths = (datums == DEPTH) & also_in((datums != DEPTH) & (datums != ""))
    superseded = (datums == "NGVD29") & also_in(datums == "NAVD88")
    if superseded.any():
        logging.getLogger("postrisk").warning(
            f"{table.place(np.argmax(superseded))}: water levels are given in both NGVD29 and NAVD88, "
            'and those in NAVD88 are used. If the model is in the older datum, set data.datum = "NGVD29"; if '
            'not, data.datum = "NAVD88" ends this warning.'
        )
    return depths | superseded


def _require_one(table: Table, datums: np.ndarray) -> None:
    names = [name for name in dict.fromkeys(datums.tolist()) if name]
    if DEPTH in names:
        raise table.error(
            np.argmax(datums == DEPTH),
            "the value is a depth below the ground or the casing, and not a head. Give elevations in the "
            "model's datum: choose their column with data.columns.value or their rows with data.select, or "
            "subtract the depths from the height that they were measured from.",
        )
    if len(names) > 1:
        first, second = (np.argmax(datums == name) for name in names[:2])
        raise table.error(
            second,
            f"the vertical datum is {names[1]}, but in {table.place(first)} it is {names[0]}. Name the "
            f'model\'s, as in data.datum = "{names[0]}", and the other rows are left out. If both names mean '
            "that datum, list them both.",
        )


def _spelt(name: str) -> str:
    return units.datum_named(name) or units.split_datum(name)[1] or headers.squeezed(name).upper()


def _stated(file: Table) -> list[str]:
    """Return each row's datum or DEPTH, by its columns, its unit, the value's header or its well; or ""."""
    in_header = _in_name(file.header("value")) if "value" in file.columns else ""

    @functools.cache
    def datum(kind: str, unit: str, in_column: str, of_well: str) -> str:
        if kind not in ("", "head", "stage") or (unit and not units.is_length(unit)):
            return ""
        stated = (in_column, units.split_datum(unit)[1], in_header)
        if DEPTH in stated:
            return DEPTH
        # A well's "top of casing" says how it is dipped, and not what the table gives.
        return next(filter(None, stated), "" if of_well == DEPTH else of_well)

    return list(
        map(datum, stated_kinds(file), file.units_of("value"), in_columns(file), file.entries(OF_WELL))
    )


def in_columns(table: Table) -> list[str]:
    """Return each row's datum or DEPTH, by a column of datums or one that names the parameter; or else ""."""
    datums = [""] * len(table)
    for at in table.roleless:
        column = table.columns[at]
        name = headers.squeezed(table.headers[at])
        if _PARAMETER_HEADER.fullmatch(name):
            read = _in_name
        elif _DATUM_HEADER.fullmatch(name) and not re.search("horiz|coord|^alt", name):
            read = _in_cell if "datum" in name else units.datum_named
        else:
            continue
        texts = table.entries(column)
        meanings = {text: read(text) for text in set(texts)}
        if any(meanings.values()):
            table.used.add(column)
            pairs = zip(datums, map(meanings.__getitem__, texts), strict=True)
            datums = [DEPTH if datum == DEPTH else earlier or datum for earlier, datum in pairs]
    return datums


def _in_cell(text: str) -> str:
    """A column "Datum" may also hold German dates, the height of a well's datum or a horizontal datum."""
    if is_number(text) or dates.readings(text) or _HORIZONTAL.fullmatch(headers.squeezed(text)):
        return ""
    return _spelt(text)


def _in_name(text: str) -> str:
    """Return what a parameter's name or USGS code says, as "Depth to water" or "121787_62611" does."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    if _DEPTH_NAME.search(" ".join(words)) and words[0] not in ("head", "elevation"):
        return DEPTH
    named = (units.datum_named(word) for word in words if word.startswith(("navd", "ngvd")))
    return next(filter(None, [*map(_USGS_CODES.get, words), *named]), "")
