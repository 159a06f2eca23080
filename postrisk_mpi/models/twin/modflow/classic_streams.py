"""The streams of MODFLOW-2005 and NWT: the SFR package."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, takewhile

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.fortran import Lines, is_option, words
from postrisk_mpi.formats.modflow.inputs.classic_lists import SegmentLines
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.twin.modflow.sources import Settings
from postrisk_mpi.models.twin.modflow.stresses import Site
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


def read_streams(site: Site[Modflow2005]) -> Iterator[Boundary]:
    """Yield the reaches in each stress period."""
    return map(_Streams(site).next_period, range(site.periods))


class _Streams:
    """SFR gives most numbers for a segment or its two ends. The twin needs them for each reach."""

    def __init__(self, site: Site[Modflow2005]) -> None:
        self.site = site
        self.package = site.flow.inputs.streams()
        self.source = source = site.flow.inputs.open("SFR")
        self.settings = Settings(self.package, site.sources)
        self.option = self.package.option
        self.by_reach = self.package.bed_by_reach
        flags = _numbers(source, self.package.sizes)
        self.constant = flags[4]
        self.cells: Ints = self.package.cells()
        lines = self.package.reach_lines
        table = np.array([_numbers(source, line)[5 : 10 if self.by_reach else 6] for line in lines])
        self.lengths, *self.beds = table.T
        self.labels = tuple(row.label for row in self.package.rows)
        segments = np.array([label[0] for label in self.labels])
        self.rows = {int(number): np.flatnonzero(segments == number) for number in np.unique(segments)}
        self.segments: dict[int, _Segment] = {}
        self.routing: Routing | None = None
        if flags[0] < 0 and any(flags[9 if self.option < 2 else 12 :][:1]):
            site.notes.append("Routing in time (IRTFLG) is left out: the reaches store no water.")
        if self.option > 1:
            site.notes.append("Streams leak straight to the water table, with no unsaturated flow.")

    def next_period(self, period: int) -> Boundary:
        sources = self.site.sources
        column = partial(self.settings.numbers, period=period, otherwise=sources.zeros(len(self.cells)))
        for number, lines in self.package.segments[period].items():
            self.segments[number] = self._segment(lines, self.segments.get(number), period)
        self.routing = self.routing or self._routing()
        segments = {number: self.segments[number] for number in self.rows if number in self.segments}
        firsts = np.array([self.rows[number][0] for number in segments], np.int64)
        owner = np.zeros(len(self.cells), np.int64)  # of each reach: the place of its segment
        along, share = np.zeros((2, len(self.cells)))  # of that segment's length: up to its middle; its own
        for at, number in enumerate(segments):
            lengths = self.lengths[rows := self.rows[number]]
            owner[rows] = at
            share[rows] = lengths / lengths.sum()
            along[rows] = (np.cumsum(lengths) - lengths / 2) / lengths.sum()

        def ends(name: str) -> Floats:
            return np.array([segment.ends.get(name, (0.0, 0.0)) for segment in segments.values()]).T

        def between(name: str) -> Floats:
            return ends(name)[0][owner] * (1 - along) + ends(name)[1][owner] * along

        if self.by_reach:
            top, slope, thickness, _ = self.beds
            conductivity = column("rhk")
        else:
            top = between("top")
            thickness = between("thickness")
            slope = (ends("top")[0] - ends("top")[1])[owner] * share / self.lengths
            upper, lower = (column(f"rhk:{end}")[firsts] for end in (0, 1))
            conductivity = upper[owner] * (1 - along) + lower[owner] * along
        width = between("width")
        rating = np.zeros(len(top))
        for number, segment in segments.items():
            rows = self.rows[number]
            width[rows], rating[rows] = self._channel(
                segment, width[rows], np.maximum(slope[rows], _LEAST_SLOPE)
            )

        flow = column("inflow")[firsts]
        runoff = column("runoff")[firsts]
        rain = np.array([segment.rain for segment in segments.values()])
        inflow = runoff[owner] * share + rain[owner] * width * self.lengths
        added = np.array(
            [not (segment.source > 0 and segment.rule == _BY_SHARE) for segment in segments.values()]
        )
        inflow[firsts[added]] += flow[added]
        for at, segment in enumerate(segments.values()):
            if added[at] and segment.source in segments and segments[segment.source].outlet in self.rows:
                self.site.notes.append("A diversion always gets its whole rate.")
                inflow[self.rows[segments[segment.source].outlet][:1]] -= flow[at : at + 1]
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
        """Read a segment. What a later period leaves out stays as it was `before`."""
        head, ends, tables = lines
        _, method, outlet, source, *rest = _numbers(self.source, head)
        rule = rest.pop(0) if source > 0 else 0
        flow, runoff, evaporation, rain, *shape = [*rest[int(method == 4) :], *[0.0] * 8]
        names = _END[3 if self.by_reach else 0 : 5 if method <= 0 else 4 if method == 1 else 3]
        if self.option > 3 and period > 0 and method in (1, 2):
            names = names[:1]
        pairs = zip(*(_numbers(self.source, line) for line in ends), strict=False)
        given = {name: (pair[0], pair[1]) for name, pair in zip(names, pairs, strict=False)}
        numbers = np.array([value for line in tables for value in _numbers(self.source, line)])
        if before and before.method == method:
            given = before.ends | given
            numbers = numbers if len(numbers) else before.tables
        whole = int(method), int(outlet), int(source), int(rule)
        return _Segment(*whole, flow, runoff, rain - evaporation, shape, given, numbers)

    def _channel(
        self, segment: _Segment, width: Floats, slope: Floats
    ) -> tuple[Floats | float, Floats | float]:
        """The width, and the depth at a flow of 1."""
        if segment.method <= 0:
            return width, 0.0
        if segment.method == 1:
            return width, (
                segment.shape[0] / (self.constant * np.maximum(width, 1e-30) * np.sqrt(slope))
            ) ** 0.6
        self.site.notes.append(
            "Streams with a cross-section, a power law or a table get a wide rectangular channel."
        )
        if segment.method == 2:
            channel = max(float(segment.tables[5] - segment.tables[2]), 1e-30)
            return channel, (segment.shape[0] / (self.constant * channel * np.sqrt(slope))) ** 0.6
        flow = max(other.flow + other.runoff for other in self.segments.values() if other.source <= 0)
        if segment.method == 3:
            flow = flow if flow > 0 else 1.0
            return segment.shape[2] * flow ** segment.shape[3], segment.shape[0] * flow ** (
                segment.shape[1] - 0.6
            )
        flows, depths, widths = segment.tables.reshape(3, -1)
        flow = flow if flow > 0 else float(np.median(flows))
        return float(np.interp(flow, flows, widths)), float(np.interp(flow, flows, depths)) / flow**0.6

    def _routing(self) -> Routing:
        """A segment's outflow goes to those that divert a share of it, and the rest to its outlet."""
        links = [(a, b, 1.0) for rows in self.rows.values() for a, b in pairwise(rows)]
        segments = {number: segment for number, segment in self.segments.items() if number in self.rows}
        left = dict.fromkeys(segments, 1.0)
        for number, segment in segments.items():
            if segment.source in segments and segment.rule == _BY_SHARE:
                links.append(
                    (self.rows[segment.source][-1], self.rows[number][0], left[segment.source] * segment.flow)
                )
                left[segment.source] *= 1.0 - segment.flow
        for number, segment in segments.items():
            if segment.outlet in segments:
                links.append((self.rows[number][-1], self.rows[segment.outlet][0], left[number]))
        upstream, downstream, shares = np.array(links).reshape(-1, 3).T
        file = self.source.name
        return Routing(file, self.labels, upstream.astype(np.int64), downstream.astype(np.int64), shares)


def _numbers(source: Lines, line: str) -> list[float]:
    """Return those before any comment."""
    numeric = takewhile(lambda word: not is_option(word), words(line))
    return [source.value(word, "the streams") for word in numeric]
