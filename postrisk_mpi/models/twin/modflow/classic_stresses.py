"""The boundaries of MODFLOW-2005 and NWT in each stress period, from lists and from arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.fortran import Lines, first_word, words
from postrisk_mpi.models.modflow.inputs.classic_lists import COLUMNS, list_lines
from postrisk_mpi.models.twin.modflow.classic_files import ClassicFiles, Header, Rows, Unreadable
from postrisk_mpi.models.twin.modflow.classic_replaced import REPLACED, ClassicRealFlows
from postrisk_mpi.models.twin.modflow.classic_streams import read_streams
from postrisk_mpi.models.twin.network import Boundary, Connections, Kind

# For each list: its kind, its term in the budget, and the twin's names for its columns.
_LISTS: dict[str, tuple[Kind, str, tuple[str, ...]]] = {
    "WEL": ("wel", "WELLS", ("rate",)),
    "RIV": ("riv", "RIVER LEAKAGE", ("level", "cond", "bottom")),
    "GHB": ("ghb", "HEAD DEP BOUNDS", ("level", "cond")),
    "DRN": ("drn", "DRAINS", ("level", "cond")),
}
_NWT_RAMP = 1e-5  # PHIRAMP, unless the well package gives one


def read_stresses(
    files: ClassicFiles, real: ClassicRealFlows, transmissivity: Floats
) -> tuple[tuple[Boundary, ...], ...]:
    has, packages = files.names.get, list[Sequence[Boundary | None]]()
    replaced = [kind for kind in REPLACED if has(kind)]
    for kind in filter(has, (*_LISTS, "RCH", "EVT", "SFR")):
        read = read_streams(files) if kind == "SFR" else (_listed if kind in _LISTS else _areal)(files, kind)
        try:
            packages.append(list(_shared(read)))
        except Unreadable:
            replaced.append(kind)
    if has("CHD") or files.fixed.any():
        packages.append(list(_shared(_fixed_heads(files))))
    for kind in replaced:
        packages += real.replace(kind, transmissivity, files.sources.formulas)
    return tuple(tuple(filter(None, (own[period] for own in packages))) for period in range(files.periods))


def read_barriers(files: ClassicFiles, connections: Connections) -> Floats | None:
    """For each connection, the sum of one over the hydraulic characteristics of HFB6."""
    if not files.names.get("HFB6"):
        return None
    source, header = files.open("HFB6")
    named, _, plain = (source.whole(word, "the sizes") for word in [*words(header.sizes), "", ""][:3])

    def read(count: int, value: float) -> Floats:
        lines, scale = list_lines(files.reader, source, count)
        rows = [[source.value(word, "a barrier") for word in [*words(line), *[""] * 6][:6]] for line in lines]
        return np.array(rows).reshape(-1, 6) * [1, 1, 1, 1, 1, scale * value]

    defined = {key: read(count, value) for key, value, count in files.definitions(source, named)}
    rows = read(plain, 1.0)
    if defined:
        active = source.whole(first_word(source.line("NACTHFB")), "NACTHFB")
        rows = np.vstack([rows, *files.in_use(source, active, defined)])
    layer, *ends = rows[:, :5].astype(np.int64).T - 1
    pairs = np.sort(
        [np.ravel_multi_index((layer, *ends[at : at + 2]), files.layout.shape) for at in (0, 2)], 0
    )
    places = {pair: at for at, pair in enumerate(zip(connections.first, connections.second, strict=True))}
    resistances = np.zeros(len(connections.first))
    for first, second, characteristic in zip(*pairs, rows[:, 5], strict=True):
        if (first, second) in places:
            resistances[places[first, second]] += 1.0 / max(characteristic, 1e-30)
    return resistances


def _shared(boundaries: Iterator[Boundary]) -> Iterator[Boundary]:
    """A period that repeats the last one gets the same object."""
    last = None
    for one in boundaries:
        same = (
            last is not None
            and np.array_equal(one.cells, last.cells)
            and one.columns.keys() == last.columns.keys()
            and all(
                np.array_equal(new.rows, last.columns[name].rows)
                and np.array_equal(new.scales, last.columns[name].scales)
                for name, new in one.columns.items()
            )
        )
        yield (last := last if same and last else one)


def _periods(files: ClassicFiles, source: Lines, header: Header, kind: str) -> Iterator[Rows]:
    """The rows of each period: the plain ones, and then those of its named parameters."""
    names, scaled = COLUMNS[kind]
    width, defined = len(names), {}
    columns = slice(None) if kind == "CHD" else slice(names.index(scaled), names.index(scaled) + 1)
    for key, value, count in files.definitions(source, header.parameters):
        defined[key] = files.rows(source, count, width, columns)
        defined[key][1][:, columns] *= value
    plain = files.rows(source, 0, width, columns)
    for period in range(files.periods):
        count, named = files.integers(source, source.line(f"stress period {period + 1}"), 2)
        plain = files.rows(source, count, width, columns) if count >= 0 else plain
        cells, values = zip(plain, *files.in_use(source, named * bool(defined), defined), strict=True)
        yield np.concatenate(cells), np.concatenate(values)


def _listed(files: ClassicFiles, package: str) -> Iterator[Boundary]:
    (source, header), (kind, key, own), ramp = files.open(package), _LISTS[package], 0.0
    options = header.options
    if "TABFILES" in options:
        raise Unreadable
    if source.at < len(source.lines) and first_word(source.lines[source.at]) == "SPECIFY":
        options = words(source.line("SPECIFY").upper())
    if package == "WEL" and files.names.get("UPW"):
        given = options[options.index("SPECIFY") + 1 :][:1] if "SPECIFY" in options else []
        ramp = max(source.value("".join(given), "PHIRAMP"), _NWT_RAMP)
    for period, (cells, values) in enumerate(_periods(files, source, header, package)):
        columns = {
            column: files.sources.numbers(source.origin, name, values[:, at], cells, period)
            for at, (column, name) in enumerate(zip(own, COLUMNS[package][0], strict=True))
        }
        yield Boundary(kind, key, cells, columns, ramp=ramp)


def _fixed_heads(files: ClassicFiles) -> Iterator[Boundary]:
    """A cell that CHD has once named stays fixed, at its last head."""
    fixed, levels = files.fixed.copy(), files.sources.formulas.certain(files.cells.start)
    if not files.names.get("CHD"):
        one = Boundary("chd", "CONSTANT HEAD", np.flatnonzero(fixed), {"level": levels[fixed]})
        yield from [one] * files.periods
        return
    source, header = files.open("CHD")
    for period, (cells, values) in enumerate(_periods(files, source, header, "CHD")):
        fixed[cells], ends = True, []
        for at, key in enumerate(COLUMNS["CHD"][0]):
            given = files.sources.numbers(source.origin, "head", values[:, at], cells, period, key)
            total, waiting = levels.replaced(cells, 0.0), np.arange(len(cells))
            while len(waiting):  # the heads of a cell that is listed twice add up
                rows = waiting[np.unique(cells[waiting], return_index=True)[1]]
                total = total.replaced(cells[rows], total[cells[rows]] + given[rows])
                waiting = np.setdiff1d(waiting, rows)
            ends.append(total)
        levels, columns = ends[1], {"level": ends[1][fixed], "first_level": ends[0][fixed]}
        one = Boundary("chd", "CONSTANT HEAD", np.flatnonzero(fixed), columns)
        still = np.array_equal(ends[0].rows, levels.rows) and np.array_equal(ends[0].scales, levels.scales)
        yield replace(one, columns={"level": columns["level"]}) if still else one


def _areal(files: ClassicFiles, package: str) -> Iterator[Boundary]:
    """RCH or EVT. Named parameters stand in for the rate."""
    (source, header), (layers, *plan) = files.open(package), files.layout.shape
    shape, option = (plan[0], plan[1]), files.integers(source, header.sizes, 1)[0]
    names, rate = (("recharge",), "recharge") if package == "RCH" else (("surface", "rate", "depth"), "rate")
    defined, faces = {}, np.arange(shape[0] * shape[1])
    for key, value, count in files.definitions(source, header.parameters):
        defined[key] = total = np.zeros((1, *shape), np.float32)
        for _ in range(count):
            files.tables.add(total, value, source, ["1", *words(source.line("a cluster").upper())])
    arrays: dict[str, Floats] = dict.fromkeys(names, np.zeros(shape))
    layer: Ints = files.cells.active.reshape(layers, -1).argmax(axis=0) * (option == 3)
    for period in range(files.periods):
        flags = files.integers(source, source.line(f"stress period {period + 1}"), len(names) + 1)
        for name, flag in zip(names, flags, strict=False):
            if flag >= 0 and defined and name == rate:
                arrays[name] = sum(files.in_use(source, flag, defined), np.zeros((1, *shape)))[0]
            elif flag >= 0:
                arrays[name] = files.reader.read(source, shape, f"{name} of period {period + 1}").values
        if option == 2 and flags[-1] >= 0:
            given = files.reader.read(source, shape, f"the layers of period {period + 1}", integer=True)
            layer = (given.values.ravel().astype(np.int64) - 1).clip(0, layers - 1)
        cells = layer * len(faces) + faces
        kept = files.cells.active[cells]
        found = {
            name: files.sources.numbers(source.origin, name, values, faces, period)[kept]
            for name, values in arrays.items()
        }
        columns = {"rate": found[rate] * files.cells.area[cells[kept]]}
        if package == "RCH":
            yield Boundary("rch", "RECHARGE", cells[kept], columns)
        else:
            yield Boundary(
                "evt", "ET", cells[kept], columns | {"level": found["surface"], "depth": found["depth"]}
            )
