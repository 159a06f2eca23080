"""Keep users' text as text in a spreadsheet, which runs a cell that begins with =, +, - or @."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Final

from postrisk_mpi.store import files

# Where the separator is a semicolon or a tab, a cell also begins after one of those.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def as_text(cell: str) -> str:
    """Put an apostrophe before whatever would be a formula."""
    return _FORMULA.sub(r"\1'", cell)


def write_rows(path: Path, rows: Iterable[Iterable[object]], quote_all: bool = False) -> None:
    """Write a CSV file in UTF-8. The caller passes users' text through `as_text`."""
    quoting: Final = csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL
    with files.replacing(path) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n", quoting=quoting).writerows(rows)
