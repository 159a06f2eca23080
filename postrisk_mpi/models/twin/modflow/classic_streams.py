"""The streams of MODFLOW-2005 and NWT: the SFR package."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow.fortran import Lines, words
from postrisk_mpi.models.modflow.inputs.classic_lists import SegmentLines
from postrisk_mpi.models.twin.modflow.classic_model import ClassicModel
from postrisk_mpi.models.twin.modflow.sources import Settings
from postrisk_mpi.models.twin.network import Boundary, Routing

_END = ("rhk", "thickness", "top", "width", "depth")  # what is given at each end of a segment
_BY_SHARE = -2  # IPRIOR
_LEAST_SLOPE = 1e-7


@dataclass(frozen=True, eq=False)
class _Segment:
    method: int  # ICALC
    outlet: int  # the segment that it flows into; none if it is not above 0
    source: int  # the segment that it diverts from, likewise
    rule: int  # IPRIOR
    flow: float
    runoff: float
    rain: float  # less evaporation, as a length per time
    shape: list[float]  # the rest of the first line
    ends: dict[str, tuple[float, float]]
    tables: Floats


def read_streams(model: ClassicModel) -> Iterator[Boundary]:
    streams = _Streams(model)
    for period in range(model.periods):
        yield streams.next_period(period)


class _Streams:
    def __init__(self, model: ClassicModel) -> None:
        self.model = model
        self.package = model.flow.inputs.streams()
        self.source = source = model.flow.inputs.open("SFR")
        self.settings = Settings(self.package, model.sources)
        self.option = self.package.option
        self.by_reach = self.package.bed_by_reach
        flags = _numbers(source, self.package.sizes)
        self.constant = flags[4]
        self.cells: Ints = self.package.cells()
        lines = self.package.reach_lines
        table = np.array([_numbers(source, line)[3 : 10 if self.by_reach else 6] for line in lines])
        self.labels, self.lengths, self.beds = table[:, :2].astype(np.int64), table[:, 2], table[:, 3:].T
        self.rows = {
            int(one): np.flatnonzero(self.labels[:, 0] == one) for one in np.unique(self.labels[:, 0])
        }
        self.segments: dict[int, _Segment] = {}
        self.routing: Routing | None = None
        if flags[0] < 0 and any(flags[9 if self.option < 2 else 12 :][:1]):
            model.note("Routing in time (IRTFLG) is left out: the reaches store no water.")
        if self.option > 1:
            model.note("Streams leak straight to the water table, with no unsaturated flow.")

    def next_period(self, period: int) -> Boundary:
        sources = self.model.sources
        column = partial(self.settings.numbers, period=period, otherwise=sources.zeros(len(self.cells)))
        for number, lines in self.package.segments[period].items():
            self.segments[number] = self._segment(lines, self.segments.get(number), period)
        self.routing = self.routing or self._routing()
        own = {number: self.segments[number] for number in self.rows if number in self.segments}
        firsts = np.array([self.rows[number][0] for number in own], np.int64)
        owner, along, share = np.zeros(len(self.cells), np.int64), *np.zeros((2, len(self.cells)))
        for at, number in enumerate(own):
            lengths = self.lengths[rows := self.rows[number]]
            owner[rows], share[rows] = at, lengths / lengths.sum()
            along[rows] = (np.cumsum(lengths) - lengths / 2) / lengths.sum()

        def ends(name: str) -> Floats:
            return np.array([one.ends.get(name, (0.0, 0.0)) for one in own.values()]).T

        def between(name: str) -> Floats:
            return ends(name)[0][owner] * (1 - along) + ends(name)[1][owner] * along

        if self.by_reach:
            top, slope, thickness, _ = self.beds
            conductivity = column("rhk")
        else:
            top, thickness = between("top"), between("thickness")
            slope = (ends("top")[0] - ends("top")[1])[owner] * share / self.lengths
            upper, lower = (column(f"rhk:{end}")[firsts] for end in (0, 1))
            conductivity = upper[owner] * (1 - along) + lower[owner] * along
        width, rating = between("width"), np.zeros(len(top))
        for number, one in own.items():
            rows = self.rows[number]
            width[rows], rating[rows] = self._channel(one, width[rows], np.maximum(slope[rows], _LEAST_SLOPE))

        flow = column("inflow")[firsts]
        runoff = column("runoff")[firsts]
        inflow = (
            runoff[owner] * share + np.array([one.rain for one in own.values()])[owner] * width * self.lengths
        )
        added = np.array([not (one.source > 0 and one.rule == _BY_SHARE) for one in own.values()])
        inflow = inflow.replaced(firsts[added], inflow[firsts[added]] + flow[added])
        for at, one in enumerate(own.values()):
            if (
                one.source in own
                and added[at]
                and (below := self.rows.get(own[one.source].outlet)) is not None
            ):
                self.model.note("A diversion always gets its whole rate.")
                inflow = inflow.replaced(below[:1], inflow[below[:1]] - flow[at : at + 1])
        certain = sources.formulas.certain
        columns = {
            "cond": conductivity * (width * self.lengths / np.maximum(thickness, 1e-30)),
            "level": certain(top + between("depth")),
            "bottom": certain(top - thickness),
            "rating": certain(rating),
            "inflow": inflow,
        }
        return Boundary("sfr", "STREAM LEAKAGE", self.cells, columns, routing=self.routing)

    def _segment(self, lines: SegmentLines, before: _Segment | None, period: int) -> _Segment:
        head, ends, tables = lines
        _, method, outlet, source, *rest = _numbers(self.source, head)
        rule = rest.pop(0) if source > 0 else 0
        flow, runoff, evaporation, rain, *shape = [*rest[int(method == 4) :], *[0.0] * 8]
        names = _END[: 5 if method <= 0 else 4 if method == 1 else 3][3 * self.by_reach :]
        if self.option > 3 and period > 0 and method in (1, 2):
            names = names[:1]
        pairs = zip(*(_numbers(self.source, line) for line in ends), strict=False)
        given = {name: (pair[0], pair[1]) for name, pair in zip(names, pairs, strict=False)}
        numbers = np.array([value for line in tables for value in _numbers(self.source, line)])
        if before and before.method == method:
            given, numbers = before.ends | given, numbers if len(numbers) else before.tables
        whole = int(method), int(outlet), int(source), int(rule)
        return _Segment(*whole, flow, runoff, rain - evaporation, shape, given, numbers)

    def _channel(self, one: _Segment, width: Floats, slope: Floats) -> tuple[Floats | float, Floats | float]:
        """The width, and the depth at a flow of 1."""
        if one.method <= 0:
            return width, 0.0
        if one.method == 1:
            return width, (one.shape[0] / (self.constant * np.maximum(width, 1e-30) * np.sqrt(slope))) ** 0.6
        self.model.note(
            "Streams with a cross-section, a power law or a table get a wide rectangular channel."
        )
        if one.method == 2:
            channel = max(float(one.tables[5] - one.tables[2]), 1e-30)
            return channel, (one.shape[0] / (self.constant * channel * np.sqrt(slope))) ** 0.6
        flow = max(each.flow + each.runoff for each in self.segments.values() if each.source <= 0)
        if one.method == 3:
            flow = flow if flow > 0 else 1.0
            return one.shape[2] * flow ** one.shape[3], one.shape[0] * flow ** (one.shape[1] - 0.6)
        flows, depths, widths = one.tables.reshape(3, -1)
        flow = flow if flow > 0 else float(np.median(flows))
        return float(np.interp(flow, flows, widths)), float(np.interp(flow, flows, depths)) / flow**0.6

    def _routing(self) -> Routing:
        links = [(a, b, 1.0) for rows in self.rows.values() for a, b in pairwise(rows)]
        own = {number: one for number, one in self.segments.items() if number in self.rows}
        left = dict.fromkeys(own, 1.0)
        for number, one in own.items():
            if one.source in own and one.rule == _BY_SHARE:
                links.append((self.rows[one.source][-1], self.rows[number][0], left[one.source] * one.flow))
                left[one.source] *= 1.0 - one.flow
        for number, one in own.items():
            if one.outlet in own:
                links.append((self.rows[number][-1], self.rows[one.outlet][0], left[number]))
        upstream, downstream, shares = np.array(links).reshape(-1, 3).T
        labels = tuple(map(tuple, self.labels.tolist()))
        return Routing("SFR", labels, upstream.astype(np.int64), downstream.astype(np.int64), shares)


def _numbers(source: Lines, line: str) -> list[float]:
    """Those before any comment."""
    found = []
    for word in words(line):
        if word[:1] not in "+-.0123456789":
            break
        found.append(source.value(word, "the streams"))
    return found
