"""The boundaries of MODFLOW-2005 and NWT in each stress period, from lists and from arrays."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.fortran import first_word, first_words
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.inputs.classic import PERIOD_ARRAYS
from postrisk_mpi.formats.modflow.inputs.classic_lists import in_use, read_header
from postrisk_mpi.formats.modflow.layout import read_cell
from postrisk_mpi.models.modflow.flows.classic import labels_of
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.classic_streams import read_streams
from postrisk_mpi.models.twin.modflow.stresses import (
    Periods,
    Site,
    Stress,
    are_equal,
    by_period,
    from_arrays,
    from_list,
    shared,
)
from postrisk_mpi.models.twin.network import Boundary

_LISTS = ("WEL", "RIV", "GHB", "DRN")
_FROM_A_RUN = ("STR", "LAK", "RES", "FHB", "MNW2", "UZF", "ETS", "DRT")
_SURFACE_WATER = ("STR", "LAK", "RES", "SFR")
REAL_KEYS = frozenset(label for kind in (*_FROM_A_RUN, "SFR", "WEL") for label in labels_of(kind))
_HIGHEST_ACTIVE = 3  # the option code of RCH and EVT for the highest active cell of each column
_NWT_RAMP = 1e-5  # PHIRAMP, unless the well package gives one


def read_stresses(site: Site[Modflow2005], transmissivity: Floats) -> list[Periods]:
    """Return the packages. Surface water that the twin lacks gets `transmissivity` as its conductance."""
    has = site.flow.names.get
    packages = []
    replaced = list(filter(has, _FROM_A_RUN))
    for kind in filter(has, (*_LISTS, "RCH", "EVT", "SFR")):
        try:
            read = _listed if kind in _LISTS else _areal
            packages.append(shared(read_streams(site) if kind == "SFR" else read(site, kind)))
        except Missing as reason:  # the package is in a form that is not read
            cause = str(reason).partition(",")[0]
            site.notes.append(f"{kind} gives the flows of a run of the model, since {cause}.")
            replaced.append(kind)
    if has("CHD") or (site.flow.bound < 0).any():
        packages.append(shared(_fixed_heads(site)))
    for kind in replaced:
        for key in labels_of(kind):
            if kind in _SURFACE_WATER:
                packages.append(list(site.real.as_heads(key, transmissivity, site.sources.formulas)))
            else:
                packages.append(list(site.real.as_rates(key, site.sources.formulas)))
    return packages


def read_barriers(flow: Modflow2005) -> list[tuple[int, int, float]]:
    """Return the two cells and the hydraulic characteristic of each barrier of HFB6."""
    reader = flow.inputs.reader
    source = flow.inputs.open("HFB6")
    named, _, plain = (source.whole(word, "the sizes") for word in first_words(read_header(source).sizes, 3))

    def read(count: int, value: float) -> Iterator[tuple[int, int, float]]:
        lines, scale = reader.lines(source, count)
        for layer, *ends, characteristic in (first_words(line, 6) for line in lines):
            first, second = (read_cell(source, reader.part, [layer, *end]) for end in (ends[:2], ends[2:]))
            yield first, second, source.value(characteristic, "a barrier") * (scale * value)

    defined = {key: list(read(count, value)) for key, value, count in reader.definitions(source, named)}
    barriers = list(read(plain, 1.0))
    active = source.whole(first_word(source.line("NACTHFB")), "NACTHFB") if defined else 0
    return barriers + [barrier for used in in_use(source, active, defined) for barrier in used]


def _listed(site: Site[Modflow2005], kind: str) -> Iterator[Boundary]:
    listed = site.flow.inputs.stresses(kind)
    ramp = 0.0
    if kind == "WEL" and site.flow.names.get("UPW"):
        given = dict(itertools.pairwise(listed.options)).get("SPECIFY", "")
        ramp = max(site.flow.inputs.open(kind).value(given, "PHIRAMP"), _NWT_RAMP)
    build = partial(site.boundary, kind.lower(), labels_of(kind)[0], names=listed.keys, ramp=ramp)
    return by_period(from_list(listed, listed.keys, site.periods, site.sources), build)


def _areal(site: Site[Modflow2005], kind: str) -> Iterator[Boundary]:
    """Read RCH or EVT."""
    package = site.flow.inputs.areal(kind)
    names = PERIOD_ARRAYS[kind]
    active = site.cells.active
    stacks = np.arange(active.size).reshape(site.flow.layout.shape[0], -1)
    layers = active[stacks].argmax(axis=0) if package.option == _HIGHEST_ACTIVE else np.zeros_like(stacks[0])

    def build(rows: Stress) -> Boundary:
        kept = active[rows.cells]
        rows = Stress(rows.cells[kept], {name: rows.columns[name][kept] for name in names})
        return site.boundary(kind.lower(), labels_of(kind)[0], rows, names)

    return by_period(from_arrays(package, names, site.periods, site.sources, stacks, layers), build)


def _fixed_heads(site: Site[Modflow2005]) -> Iterator[Boundary]:
    """A cell that CHD has once named stays fixed, at its last head."""
    fixed = site.flow.bound.ravel() < 0
    first_levels = levels = site.sources.of(site.cells.start)
    periods: Iterable[Stress | None] = [None] * site.periods
    if site.flow.names.get("CHD"):
        listed = site.flow.inputs.stresses("CHD")
        periods = from_list(listed, listed.keys, site.periods, site.sources)
    for rows in periods:
        if rows:
            fixed[rows.cells] = True
            first_levels, levels = (_with_sums(levels, rows.cells, heads) for heads in rows.columns.values())
        columns = {"level": levels[fixed]}
        if not are_equal(first_levels, levels):
            columns["first_level"] = first_levels[fixed]
        yield Boundary("chd", labels_of("CHD")[0], np.flatnonzero(fixed), columns)


def _with_sums(levels: Numbers, cells: Ints, heads: Numbers) -> Numbers:
    """Return the levels with these heads in their cells. Those of a cell that is listed twice add up."""
    total = levels.replaced(cells, 0.0)
    waiting = np.arange(len(cells))
    while len(waiting):
        rows = waiting[np.unique(cells[waiting], return_index=True)[1]]
        total[cells[rows]] = total[cells[rows]] + heads[rows]
        waiting = np.setdiff1d(waiting, rows)
    return total
