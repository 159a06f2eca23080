"""Where a flow model's rivers, wells and other boundaries lie, for the report's maps.

No result depends on this. So a package that is very long, or whose lists are not understood, is passed over.
"""

import contextlib
import re

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow.bundle import Files
from postrisk_mpi.models.modflow.inputs.classic import ClassicInputs
from postrisk_mpi.models.modflow.inputs.mf6 import Modflow6Inputs
from postrisk_mpi.models.modflow.inputs.mf6_lists import ADVANCED, COLUMNS
from postrisk_mpi.models.modflow.inputs.rows import Row, RowList

_MOST_BYTES = 5_000_000  # of one package's lists: some seconds of reading
_LIST_FILE = re.compile(rb"open/close\s+(\S+)", re.IGNORECASE)


def _is_short(files: Files, name: str, prefix: str = "") -> bool:
    named = (prefix + found.decode("latin-1") for found in _LIST_FILE.findall(files[name]))
    return sum(len(files.get(one, b"")) for one in (name, *named)) <= _MOST_BYTES


class Boundaries:
    def __init__(self, inputs: ClassicInputs | Modflow6Inputs) -> None:
        self._inputs = inputs

    def rows(self, package: str, model: str | None = None) -> list[Row]:
        """Those with a cell, of the packages with this type or name."""
        inputs = self._inputs
        lists: list[RowList | None] = []
        with contextlib.suppress(InputError):
            if isinstance(inputs, Modflow6Inputs):
                for owner, one in inputs.packages(package, model):
                    if one.kind in (*COLUMNS, *ADVANCED) and _is_short(
                        owner.stage.bundle.files, one.file, owner.stage.prefix
                    ):
                        lists.append(inputs.rows(owner, one))
            elif _is_short(inputs.name_file.stage.bundle.files, inputs.name_file.need(package.upper()).name):
                lists.append(inputs.rows(package.upper()))
        return [row for found in filter(None, lists) for row in found.rows if row.cell >= 0]

    def reach(self, segment: int, reach: int) -> int:
        """The number of the row of SFR, which a gauge has read; 0 if there is none."""
        reaches = self._inputs.streams().reaches if isinstance(self._inputs, ClassicInputs) else []
        return reaches.index((segment, reach)) + 1 if (segment, reach) in reaches else 0
