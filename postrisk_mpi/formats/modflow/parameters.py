"""Named parameters of LPF and UPW, which stand in for arrays.

Where HK is a sum of parameters, each a value times a multiplier array within zones, there is no array to
change. So the sum is worked out here, and the patched model gets it as arrays in place of those parameters.
"""

import itertools
import operator
import re
import sys
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Edit
from postrisk_mpi.formats.modflow.control import ArrayReader
from postrisk_mpi.formats.modflow.fortran import Lines, Shape, first_word, first_words, word_spans, words
from postrisk_mpi.formats.modflow.name_file import NameFile

_NAME_LENGTH = 10  # the programs ignore the rest of a name
_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}


@dataclass
class Parameters:
    arrays: set[str] = field(default_factory=set)  # the names of those that parameters stand in for
    conductivity: Floats | None = None  # HK, if it is one of them
    removal: list[Edit] = field(default_factory=list)  # takes the parameters of HK out of the model
    clusters: list[tuple[str, str, str, list[str]]] = field(default_factory=list)  # array, name, value, words


def read_parameters(tables: "Tables", source: Lines, shape: Shape, count_line: int) -> Parameters:
    """Read the definitions that come next in `source`. Their number is the third word of `count_line`."""
    first = source.lines[count_line]
    count = source.whole(first_words(first, 3)[2], "the number of parameters")
    named = Parameters()
    total = np.zeros(shape, np.float32)
    used = set()
    for _ in range(count):
        start = source.at
        name, kind, text, clusters = first_words(source.line("the parameters").upper(), 4)
        named.arrays.add(array := {"VK": "VKA", "VANI": "VKA"}.get(kind, kind))
        for _ in range(source.whole(clusters, "NCLU")):
            cluster = words(source.line(f"the parameter {name}").upper())
            named.clusters.append((array, name, text, cluster))
            if kind == "HK":
                tables.add(total, tables.value(source, name, text), source, cluster)
        if kind == "HK":
            used.add(name[:_NAME_LENGTH])
            named.removal.append(Edit(source.name, start, source.at))
    if used:
        start, stop = word_spans(first)[2]
        line = f"{first[:start]}{count - len(named.removal)}{first[stop:]}"
        named.removal += [Edit(source.name, count_line, count_line + 1, (line,)), *tables.without(used)]
        named.conductivity = total.astype(float)
    return named


class Tables:
    """The multiplier arrays (MULT), the zones (ZONE) and the values that overrule the package's (PVAL).

    The programs read these before the aquifer properties, and may do so from the same unit. So they are read
    here whether or not HK uses them; but one that cannot be read is an error only if it does.
    """

    def __init__(self, reader: ArrayReader, names: NameFile, shape: Shape) -> None:
        self.names = names
        self.multipliers = {"NONE": np.ones(shape[1:], np.float32)}
        self.zones: dict[str, Floats] = {}
        self.values: dict[str, float] = {}
        self._error: InputError | None = None
        try:
            for entry in filter(None, map(names.get, ("MULT", "ZONE", "PVAL"))):
                self._read(reader, reader.open(entry.name), entry.kind, shape[1:])
        except InputError as error:
            self._error = error

    def _read(self, reader: ArrayReader, source: Lines, kind: str, shape: tuple[int, int]) -> None:
        """A name that is defined twice means its first definition."""
        for _ in range(source.whole(first_word(source.heading(kind)), kind)):
            name, rest = first_words(source.line(kind).upper(), 2)
            name = name[:_NAME_LENGTH]
            if kind == "PVAL":
                self.values[name] = source.value(rest, name)
            elif kind == "ZONE":
                self.zones.setdefault(name, reader.read(source, shape, name, integer=True).values)
            elif rest == "FUNCTION":
                self.multipliers.setdefault(name, self._function(source))
            else:
                self.multipliers.setdefault(name, reader.read(source, shape, name).values.astype(np.float32))

    def value(self, source: Lines, name: str, text: str) -> float:
        """Of a parameter whose definition has this text."""
        return self.values.get(name[:_NAME_LENGTH], source.value(text, name))

    def add(self, total: NDArray[np.float32], value: float, source: Lines, cluster: list[str]) -> None:
        """Add one cluster: a layer, a multiplier array, a zone array and zone numbers."""
        if self._error:
            raise self._error
        layer, multiplier, zone, *rest = [*cluster, "", "", ""]
        index = source.whole(layer, "the layer") - 1
        zone = zone[:_NAME_LENGTH]
        if not 0 <= index < len(total) or (zone != "ALL" and zone not in self.zones):
            raise source.error(
                f"the parameter names a layer ({layer}) or zones ({zone}) that the model lacks."
            )
        codes = itertools.takewhile(lambda word: re.fullmatch(r"-?0*[1-9]\d*", word), rest[:10])
        inside = True if zone == "ALL" else np.isin(self.zones[zone], [int(code) for code in codes])
        total[index] += np.where(inside, np.float32(value) * self._multiplier(source, multiplier), 0)

    def without(self, gone: set[str]) -> list[Edit]:
        """PVAL may name only parameters that exist, and must name at least one."""
        entry = self.names.get("PVAL")
        if entry is None:
            return []
        kept = [f"{name} {value!r}" for name, value in self.values.items() if name not in gone]
        if not kept:
            return [self.names.placing(listed, "#") for listed in self.names.all("PVAL")]
        return [Edit(entry.name, 0, sys.maxsize, (str(len(kept)), *kept))]

    def _multiplier(self, source: Lines, name: str) -> NDArray[np.float32]:
        if name[:_NAME_LENGTH] not in self.multipliers:
            raise source.error(f"there is no multiplier array {name}. Define it in the MULT file.")
        return self.multipliers[name[:_NAME_LENGTH]]

    def _function(self, source: Lines) -> NDArray[np.float32]:
        """Arrays and operators in turn, worked out from left to right."""
        name, *rest = words(source.line("a function of multiplier arrays").upper()) or [""]
        values = self._multiplier(source, name)
        while len(rest) > 1 and rest[0] in _OPERATORS:
            with np.errstate(all="ignore"):
                values = _OPERATORS[rest[0]](values, self._multiplier(source, rest[1]))
            rest = rest[2:]
        return values
