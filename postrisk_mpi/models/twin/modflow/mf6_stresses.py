"""The boundary packages of MODFLOW 6, as lists or as arrays, in each stress period."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.mf6_lists import (
    COLUMNS,
    MULTIPLIED,
    auxiliary,
    list_blocks,
    read_cell,
)
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.simulation import Package
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_movers import with_movers
from postrisk_mpi.models.twin.modflow.mf6_series import Values
from postrisk_mpi.models.twin.modflow.mf6_streams import read_streams
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows, lake_conductances
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Boundary, Cells, Kind

_KINDS: dict[str, Kind] = {
    "WEL6": "wel", "RCH6": "rch", "GHB6": "ghb", "RIV6": "riv", "DRN6": "drn", "EVT6": "evt", "CHD6": "chd"
}  # fmt: skip
_RENAMED = {
    **dict.fromkeys(("q", "recharge"), "rate"),
    **dict.fromkeys(("stage", "bhead", "elev", "head", "surface"), "level"),
    "rbot": "bottom",
}
_FROM_A_RUN = ("MAW6", "LAK6", "UZF6", "API6")

Rows = tuple[
    Ints, Ints, Mapping[str, Floats]
]  # the cells as inputs know them, those that get the water, values


def read_stresses(
    flow: Modflow6, sources: Sources, cells: Cells, real: RealFlows, notes: list[str]
) -> tuple[tuple[Boundary, ...], ...]:
    timeline, found = flow.layout.timeline, list[list[Boundary | None]]()
    for model in flow.group.models:
        for package in model.member.entries:
            key, source = budget_key(model.member.name, package.name), model.stage.bundle.open(package.file)
            if package.kind == "SFR6":
                found.append(
                    [
                        *read_streams(
                            model, package, key, sources, Values(model, source, timeline, notes), notes
                        )
                    ]
                )
            elif package.kind == "LAK6":
                found.append(real.as_heads(key, lake_conductances(model, source, cells), sources.formulas))
            elif package.kind in _FROM_A_RUN or (
                package.kind in _KINDS and "TAS6" in blocks.settings(model.stage, source, "OPTIONS")
            ):
                found.append(real.as_rates(key, sources.formulas))
            elif package.kind in _KINDS:
                reader = _Reader(model, package, sources, Values(model, source, timeline, notes))
                found.append(list(reader.boundaries(key, cells, notes)))
    found = with_movers(flow, found)
    return tuple(
        tuple(filter(None, (own[period] for own in found))) for period in range(len(timeline.periods))
    )


class _Reader:
    def __init__(self, model: GridModel, package: Package, sources: Sources, values: Values) -> None:
        self._model, self._kind, self._sources, self._values = model, package.kind, sources, values
        self._source = source = model.stage.bundle.open(package.file)
        self._options, self._extra = blocks.settings(model.stage, source, "OPTIONS"), auxiliary(model, source)
        self._segments = source.whole(
            blocks.settings(model.stage, source, "DIMENSIONS").get("NSEG", "1"), "NSEG"
        )

    def boundaries(self, key: str, grid: Cells, notes: list[str]) -> Iterator[Boundary | None]:
        """One for each stress period."""
        origin, options, boundary, last = self._source.origin, self._options, None, None
        inputs = [one for one in self._sources.inputs if one.origin == origin]
        changes = self._sources.changing_periods(origin)
        factors = {one.name for one in inputs if one.ratio}  # on a time series
        if "SURF_RATE_SPECIFIED" in options and self._segments == 1:
            notes.append(f"SURF_RATE_SPECIFIED in {origin.name} is left out, since there is one segment.")
        for period, rows in enumerate(self._arrays() if "READASARRAYS" in options else self._lists()):
            if rows is None or not len(rows[0]):
                boundary = None
            elif rows is not last or period in changes:
                columns = {}
                for name, values in rows[2].items():
                    own = self._sources.numbers(
                        origin, name, np.ones(len(values)) if name in factors else values, rows[0], period
                    )
                    columns[name] = own * values if name in factors else own
                boundary = self._boundary(key, rows[1], columns, grid)
            last = rows
            yield boundary

    def _boundary(self, key: str, cells: Ints, given: dict[str, Numbers], grid: Cells) -> Boundary:
        kind, options = _KINDS[self._kind], self._options
        if factor := options.get("AUXMULTNAME", "").lower():
            given[MULTIPLIED[self._kind]] = given[MULTIPLIED[self._kind]] * given[factor]
        columns = given | {_RENAMED.get(name, name): given.pop(name) for name in COLUMNS[self._kind]}
        if kind in ("rch", "evt"):
            columns["rate"] = columns["rate"] * grid.area[cells]
        if depth := options.get("AUXDEPTHNAME", "").lower():
            columns["level"] = columns["level"] + given[depth] * 0.5
        boundary = Boundary(
            kind, key, cells, columns, ramp=self._ramp(given, (grid.top - grid.bottom)[cells])
        )
        return _in_segments(boundary, self._segments) if self._segments > 1 else boundary

    def _ramp(self, given: dict[str, Numbers], thickness: Floats) -> float | Floats:
        """Return the lowest share of each well's cell, over which its rate is reduced."""
        options = self._options
        if "AUTO_FLOW_REDUCE" not in options:
            return 0.0
        ramp: float | Floats = self._source.value(options["AUTO_FLOW_REDUCE"] or "0", "AUTO_FLOW_REDUCE")
        if variable := options.get("AUTO_FLOW_REDUCE_AUXNAME", "").lower():
            ramp = given[variable].scales
        if "FLOW_REDUCTION_LENGTH" in options:
            return ramp / np.maximum(thickness, 1e-30)
        return np.where(np.greater(ramp, 0), np.minimum(ramp, 1.0), 0.1)

    def _lists(self) -> Iterator[Rows | None]:
        model, source, size = self._model, self._source, len(self._model.part.shape)
        shape = [f"{name}:{at}" for name in ("pxdp", "petm") for at in range(1, self._segments)]
        names = [
            *COLUMNS[self._kind],
            *shape,
            *["petm:0"] * ("SURF_RATE_SPECIFIED" in self._options),
            *self._extra,
        ]
        found = [one for one in list_blocks(model, source, self._kind, len(names)) if one.name == "PERIOD"]
        given, lines, rows = {one.period: one.lines for one in reversed(found)}, list[str](), None
        for period in range(model.periods):
            if given.get(period, lines) != lines or self._values.series:
                lines = given.get(period, lines)
                words = [[*blocks.keywords(line), *"0" * len(names)] for line in lines]
                cells = np.array([read_cell(model, source, own) for own in words], np.int64)
                read = self._values.read
                rows = (
                    cells,
                    cells,
                    {name: read([own[at] for own in words], period) for at, name in enumerate(names, size)},
                )
            yield rows

    def _arrays(self) -> Iterator[Rows | None]:
        """An array holds until a later period gives it again."""
        model, source, count = self._model, self._source, self._model.active[0].size
        given: dict[int, dict[str, Floats]] = {}
        source.at = 0
        while source.at < len(source.lines):
            if (words := blocks.keywords(source.line("PERIOD")))[:2] == ["BEGIN", "PERIOD"]:
                given[source.whole(words[2], "the period") - 1] = {
                    name.lower(): blocks.read_array(model.stage, text, count, name, model.shape[1])
                    for text, (name, *_) in blocks.body(model.stage, source, "PERIOD")
                }
        in_force = {name: np.zeros(count) for name in (*COLUMNS[self._kind], *self._extra)}
        tops, layers, rows = model.part.first + np.arange(count), np.ones(count), None
        for period in range(model.periods):
            if new := given.get(period):
                layers = new.pop("irch", new.pop("ievt", layers))
                in_force = in_force | new
                rows = tops, tops + count * (layers.astype(np.int64).clip(1, model.shape[0]) - 1), in_force
            yield rows


def _in_segments(boundary: Boundary, segments: int) -> Boundary:
    """Evapotranspiration that falls in several straight lines, as the sum of one row for each."""
    own, count = boundary.columns, len(boundary.cells)
    formulas = own["rate"].formulas
    zero, one = formulas.certain(np.zeros(count)), formulas.certain(np.ones(count))
    depths = [zero, *(own[f"pxdp:{at}"] for at in range(1, segments)), one]
    rates = [own.get("petm:0", one), *(own[f"petm:{at}"] for at in range(1, segments)), zero]
    parts = [
        {
            **own,
            "rate": own["rate"] * (rates[at] - rates[at + 1]),
            "level": own["level"] - own["depth"] * depths[at],
            "depth": own["depth"] * (depths[at + 1] - depths[at]),
        }
        for at in range(segments)
    ]
    columns = {name: formulas.joined([part[name] for part in parts]) for name in own}
    numbers = np.tile(np.arange(1, count + 1), segments)
    return replace(boundary, cells=np.tile(boundary.cells, segments), columns=columns, numbers=numbers)
