"""Arrays behind the control records of MODFLOW-2005, NWT and MT3D.

A record is in words (CONSTANT, INTERNAL, EXTERNAL, OPEN/CLOSE) or in columns (unit, multiplier, format).
Files that are open on a unit are read on from where the last array ended, so arrays must be read in the
program's order.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Bundle, Edit
from postrisk_mpi.formats.modflow.fortran import Lines, columns, first_words

_MT3D_INLINE = (100, 101, 102, 103)  # formatted, blocks, zones, free


@dataclass(frozen=True, eq=False)
class Stored:
    """One layer of an array, and the lines that give it."""

    values: Floats
    record: Edit  # the control record, with the values if they follow it
    data: Edit | None = None  # values in a file that other arrays may be read from afterwards
    ratio: bool = False  # relative to the horizontal conductivity

    def replaced_by(self, record: str) -> list[Edit]:
        """Return the edits that put another control record in its place, and cut out its values."""
        return [replace(self.record, lines=(record,)), *filter(None, [self.data])]


class ArrayReader:
    """Reads from the files of one program, given by unit. `mt3d` adds the codes that only MT3D has."""

    def __init__(self, bundle: Bundle, units: Mapping[int, str], mt3d: bool = False) -> None:
        self.bundle = bundle
        self.units = units
        self.mt3d = mt3d
        self._texts: dict[str, Lines] = {}
        self._places: dict[str, int] = {}  # in the texts that are not open
        self._offsets: dict[str, int] = {}

    def __getstate__(self) -> dict[str, object]:
        """The other ranks have the files already, and need only know how far each has been read."""
        places = self._places | {name: text.at for name, text in self._texts.items()}
        return vars(self) | {"_texts": {}, "_places": places}

    def open(self, name: str) -> Lines:
        if name not in self._texts:
            self._texts[name] = self.bundle.open(name)
            self._texts[name].at = self._places.get(name, 0)
        return self._texts[name]

    def each_layer(
        self, source: Lines, shape: Sequence[int], what: str, integer: bool = False
    ) -> list[Stored]:
        plan = shape[1], shape[2]
        return [self.read(source, plan, f"{what} of layer {k + 1}", integer) for k in range(shape[0])]

    def layers(self, source: Lines, shape: Sequence[int], what: str, integer: bool = False) -> Floats:
        return np.stack([layer.values for layer in self.each_layer(source, shape, what, integer)])

    def row(self, source: Lines, count: int, what: str) -> Floats:
        return self.read(source, (1, count), what).values[0]

    def read(self, source: Lines, shape: tuple[int, int], what: str, integer: bool = False) -> Stored:
        """Read a control record, and the values that it stands for. `what` names the array in errors."""
        start = source.at
        line = source.line(what)
        place, constant, form = self._record(source, line, what)
        data = None
        if place == 0:
            values = np.ones(shape)
        elif isinstance(place, str):
            if place not in self.bundle.files:
                raise source.error(f"there is no file {place} for {what}. Copy it in or correct its name.")
            if form == "(BINARY)":
                values = self._binary(place, 0, shape, what, integer)[0]
            else:
                values = _text(self.bundle.open(place), form, shape, what)
        elif place is None:
            values = _text(source, form, shape, what)
        elif self.mt3d and place in _MT3D_INLINE:
            values = _mt3d(source, place, form, shape, what)
        else:
            values, data = self._unit(source, place, form, shape, what, integer)
        if place == 0 or constant:
            with np.errstate(over="ignore"):  # in single precision, to get the program's own bits
                values = (values.astype(np.float32) * np.float32(constant)).astype(float)
        return Stored(values, Edit(source.name, start, source.at), data)

    def _record(self, source: Lines, line: str, what: str) -> tuple[int | str | None, float, str]:
        """Return where the values are (0: a constant; a unit; a file; None: here), multiplier and format."""
        what = f"the control record of {what}"
        place: int | str | None
        key, *rest = first_words(line, 4)
        match key.upper(), *rest:
            case "CONSTANT", constant, form, _:
                place = 0
            case "INTERNAL", constant, form, _:
                place = None
            case "EXTERNAL", unit, constant, form:
                place = source.whole(unit, what)
            case "OPEN/CLOSE", file, constant, form:
                place = file
            case "HDF5", *_:
                raise source.error(
                    "arrays in HDF5 files are not supported. Export the model from GMS as native text."
                )
            case _:
                unit, constant, form = columns(line, (10, 10))
                place = source.whole(unit, what)
                form = form[:20]
        return place, source.value(constant, what), form.strip().upper()

    def _unit(
        self, source: Lines, unit: int, form: str, shape: tuple[int, int], what: str, integer: bool
    ) -> tuple[Floats, Edit | None]:
        name = self.units.get(abs(unit))
        if name is None or name not in self.bundle.files:
            raise source.error(
                f"{what} is read from unit {abs(unit)}, but the name file has no existing input on that unit."
            )
        if unit < 0 or form == "(BINARY)":
            start = self._offsets.get(name, 0)
            values, self._offsets[name] = self._binary(name, start, shape, what, integer)
            return values, Edit(name, start, self._offsets[name], binary=True)
        text = self.open(name)
        start = text.at
        return _text(text, form, shape, what), None if text is source else Edit(name, start, text.at)

    def _binary(
        self, name: str, at: int, shape: tuple[int, int], what: str, integer: bool
    ) -> tuple[Floats, int]:
        """An array as the programs save heads, in either precision, with or without record markers."""
        data = self.bundle.files[name]
        count = shape[0] * shape[1]
        for marker, header, kind in _binary_forms(integer):
            first = at + header + 3 * marker
            size = count * int(kind[-1])
            if first + size + marker > len(data):
                continue
            fits = not marker or struct.unpack_from("<i", data, first - 4) == (size,)
            if not integer:
                fits &= struct.unpack_from("<2i", data, at + marker + header - 12) == shape[::-1]
            if fits:
                values = np.frombuffer(data, kind, count, first).astype(float)
                return values.reshape(shape), first + size + marker
        raise InputError(
            f"{self.bundle.origins[name]}, byte {at}: expected {what} as a binary array of {shape[0]} rows "
            f"and {shape[1]} columns. Save it as text if it was written on another kind of machine."
        )


def _binary_forms(integer: bool) -> list[tuple[int, int, str]]:
    """Bytes of a record marker, bytes of the header, and the type of the values."""
    if integer:  # the program skips one record, which is nothing where records have no markers
        return [(4, 44, "<i4"), (0, 0, "<i4")]
    return [
        (marker, header, kind)
        for marker in (4, 0)
        for header, kind in ((44, "<f4"), (52, "<f8"), (48, "<f8"))
    ]


def _text(source: Lines, form: str, shape: tuple[int, int], what: str) -> Floats:
    """Each row begins on a line of its own."""
    if form == "(FREE)":
        return np.stack([source.free(shape[1], what) for _ in range(shape[0])])
    return np.stack([source.formatted(form, shape[1], what) for _ in range(shape[0])])


def _mt3d(source: Lines, code: int, form: str, shape: tuple[int, int], what: str) -> Floats:
    """Read the values after a control record that has one of `_MT3D_INLINE` as its unit."""
    if code == 100:
        return _text(source, form, shape, what)
    if code == 103:
        return source.free(shape[0] * shape[1], what).reshape(shape)
    count = int(source.free(1, what)[0])
    if code == 102:
        table = np.append(0.0, source.free(count, what))
        zones = _text(source, form, shape, what).astype(int)
        if zones.min() < 0 or zones.max() > count:
            raise source.error(f"{what} has a zone outside 0 to {count}.")
        return table[zones]
    values = np.zeros(shape)
    for _ in range(count):
        *corners, value = source.free(5, what)
        top, bottom, left, right = map(int, corners)
        values[top - 1 : bottom, left - 1 : right] = value
    return values


def binary_array(values: Floats, double: bool = False) -> bytes:
    """Return one layer as `OPEN/CLOSE ... (BINARY)` reads it; MODFLOW 6 needs `double`."""
    rows, columns = values.shape
    header = struct.pack(
        "<2i2d16s3i" if double else "<2i2f16s3i", 1, 1, 1, 1, b"HEAD".rjust(16), columns, rows, 1
    )
    return header + values.astype("<f8" if double else "<f4").tobytes()
