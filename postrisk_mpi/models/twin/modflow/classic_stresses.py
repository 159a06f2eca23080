"""The boundaries of MODFLOW-2005 and NWT in each stress period, from lists and from arrays."""

from collections.abc import Iterator, Sequence

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.fortran import first_word, words
from postrisk_mpi.models.modflow.inputs.base import Missing
from postrisk_mpi.models.modflow.inputs.classic_lists import COLUMNS, in_use, read_header
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.classic_model import ClassicModel
from postrisk_mpi.models.twin.modflow.classic_replaced import REPLACED, ClassicRealFlows
from postrisk_mpi.models.twin.modflow.classic_streams import read_streams
from postrisk_mpi.models.twin.modflow.sources import shared
from postrisk_mpi.models.twin.network import Boundary, Connections

# For each list: its kind, its term in the budget, and the twin's names for its columns.
_LISTS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "WEL": ("wel", "WELLS", ("rate",)),
    "RIV": ("riv", "RIVER LEAKAGE", ("level", "cond", "bottom")),
    "GHB": ("ghb", "HEAD DEP BOUNDS", ("level", "cond")),
    "DRN": ("drn", "DRAINS", ("level", "cond")),
}
_HIGHEST_ACTIVE = 3  # the option code of RCH and EVT for the highest active cell of each column
_NWT_RAMP = 1e-5  # PHIRAMP, unless the well package gives one


def read_stresses(
    model: ClassicModel, real: ClassicRealFlows, transmissivity: Floats
) -> tuple[tuple[Boundary, ...], ...]:
    """Return the boundaries of each stress period."""
    has = model.flow.names.get
    packages: list[Sequence[Boundary | None]] = []
    replaced = list(filter(has, REPLACED))
    for kind in filter(has, (*_LISTS, "RCH", "EVT", "SFR")):
        read = read_streams(model) if kind == "SFR" else (_listed if kind in _LISTS else _areal)(model, kind)
        try:
            packages.append(list(shared(read)))
        except Missing as reason:  # the package is in a form that is not read
            model.note(
                f"{kind} gives the flows of a run of the model, since {str(reason).partition(',')[0]}."
            )
            replaced.append(kind)
    if has("CHD") or (model.flow.bound < 0).any():
        packages.append(list(shared(_fixed_heads(model))))
    for kind in replaced:
        packages += real.replace(kind, transmissivity, model.sources.formulas)
    periods = range(model.periods)
    return tuple(tuple(filter(None, (package[period] for package in packages))) for period in periods)


def read_barriers(model: ClassicModel, connections: Connections) -> Floats | None:
    """For each connection, the sum of one over the hydraulic characteristics of HFB6."""
    if not model.flow.names.get("HFB6"):
        return None
    reader = model.flow.inputs.reader
    source = model.flow.inputs.open("HFB6")
    sizes = words(read_header(source).sizes)
    named, _, plain = (source.whole(word, "the sizes") for word in [*sizes, "", ""][:3])

    def read(count: int, value: float) -> Floats:
        lines, scale = reader.lines(source, count)
        rows = [[source.value(word, "a barrier") for word in [*words(line), *[""] * 6][:6]] for line in lines]
        return np.array(rows).reshape(-1, 6) * [1, 1, 1, 1, 1, scale * value]

    defined = {key: read(count, value) for key, value, count in reader.definitions(source, named)}
    rows = read(plain, 1.0)
    if defined:
        active = source.whole(first_word(source.line("NACTHFB")), "NACTHFB")
        rows = np.vstack([rows, *in_use(source, active, defined)])
    layer, *ends = rows[:, :5].astype(np.int64).T - 1
    shape = model.flow.layout.shape
    pairs = np.sort([np.ravel_multi_index((layer, *ends[at : at + 2]), shape) for at in (0, 2)], 0)
    places = {pair: at for at, pair in enumerate(zip(connections.first, connections.second, strict=True))}
    resistances = np.zeros(len(connections.first))
    for first, second, characteristic in zip(*pairs, rows[:, 5], strict=True):
        if (first, second) in places:
            resistances[places[first, second]] += 1.0 / max(characteristic, 1e-30)
    return resistances


def _listed(model: ClassicModel, package: str) -> Iterator[Boundary]:
    kind, key, names = _LISTS[package]
    rows = model.flow.inputs.stresses(package)
    ramp = 0.0
    if package == "WEL" and model.flow.names.get("UPW"):
        given = rows.options[rows.options.index("SPECIFY") + 1 :][:1] if "SPECIFY" in rows.options else []
        ramp = max(model.flow.inputs.open(package).value("".join(given), "PHIRAMP"), _NWT_RAMP)
    boundary = Boundary(kind, key, np.empty(0, np.int64), dict.fromkeys(names, model.sources.zeros(0)))
    for period in range(model.periods):
        if period in rows.blocks:
            columns = (model.sources.block(rows, column, period) for column in COLUMNS[package][0])
            boundary = Boundary(
                kind, key, rows.cells(period), dict(zip(names, columns, strict=True)), ramp=ramp
            )
        yield boundary


def _fixed_heads(model: ClassicModel) -> Iterator[Boundary]:
    """A cell that CHD has once named stays fixed, at its last head."""
    fixed = model.flow.bound.ravel() < 0
    levels = model.sources.of(model.cells.start)
    rows = model.flow.inputs.stresses("CHD") if model.flow.names.get("CHD") else None
    start = None  # of the block in force
    for period in range(model.periods):
        first_levels = levels
        if rows and period in rows.blocks:
            start = period
        if rows and start is not None:
            cells = rows.cells(start)
            fixed[cells] = True
            first_levels, levels = (
                _with_sums(levels, cells, model.sources.block(rows, key, start)) for key in COLUMNS["CHD"][0]
            )
        columns = {"level": levels[fixed]}
        if not (
            np.array_equal(first_levels.rows, levels.rows)
            and np.array_equal(first_levels.scales, levels.scales)
        ):
            columns["first_level"] = first_levels[fixed]
        yield Boundary("chd", "CONSTANT HEAD", np.flatnonzero(fixed), columns)


def _with_sums(levels: Numbers, cells: Ints, heads: Numbers) -> Numbers:
    """Return the levels with these heads in their cells. Those of a cell that is listed twice add up."""
    total = levels.replaced(cells, 0.0)
    waiting = np.arange(len(cells))
    while len(waiting):
        rows = waiting[np.unique(cells[waiting], return_index=True)[1]]
        total[cells[rows]] = total[cells[rows]] + heads[rows]
        waiting = np.setdiff1d(waiting, rows)
    return total


def _areal(model: ClassicModel, kind: str) -> Iterator[Boundary]:
    """RCH or EVT."""
    package = model.flow.inputs.areal(kind)
    active = model.cells.active.reshape(model.flow.layout.shape[0], -1)
    layers, faces = active.shape
    layer: Ints = active.argmax(axis=0) if package.option == _HIGHEST_ACTIVE else np.zeros(faces, np.int64)
    in_force = dict.fromkeys(("recharge", "surface", "rate", "depth"), model.sources.zeros(faces))
    for period in range(model.periods):
        in_force |= {name: model.sources.of(array) for name, array in package.given[period].items()}
        if "layer" in in_force:
            layer = (in_force.pop("layer").scales.astype(np.int64) - 1).clip(0, layers - 1)
        cells = layer * faces + np.arange(faces)
        kept = model.cells.active[cells]
        area = model.cells.area[cells[kept]]
        if kind == "RCH":
            yield Boundary("rch", "RECHARGE", cells[kept], {"rate": in_force["recharge"][kept] * area})
        else:
            columns = {"level": in_force["surface"][kept], "depth": in_force["depth"][kept]}
            yield Boundary("evt", "ET", cells[kept], {"rate": in_force["rate"][kept] * area, **columns})
