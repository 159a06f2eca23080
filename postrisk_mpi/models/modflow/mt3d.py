"""A transport model for MT3D-USGS, fed by a link file (FTL) or by the outputs of MODFLOW 6 (FT6).

Apart from the uncertain inputs, only output settings and the solvers' limits are
changed: our cells are recorded at every step, inactive cells get a marker that no concentration can be taken
for, and the cap on the number of steps is lifted, since it stops the fastest fields, which are the hazardous
ones.

The cells are recorded as BTN's observation points, whose output has five digits, or if `precise` through the
TOB package, whose output is binary. Neither changes the steps, as saving whole fields at every step would.
"""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.bundle import Edit, Patch, Stage
from postrisk_mpi.formats.modflow.control import ArrayReader
from postrisk_mpi.formats.modflow.fortran import Lines, columns, first_word, join_lines, ten_columns
from postrisk_mpi.formats.modflow.inputs.mt3d import Basics, Mt3dInputs
from postrisk_mpi.formats.modflow.layout import FIVE_DIGITS, HUGE, Period, Timeline, check_shape
from postrisk_mpi.formats.modflow.name_file import NameFile, entries
from postrisk_mpi.formats.modflow.solvers import Gcg, GcgLog, stream_verdicts, streams_converged
from postrisk_mpi.formats.modflow.vocabulary import classic, survey
from postrisk_mpi.models import runner
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.modflow.outputs import Arrays, ObservationFile, TobFile, read_arrays
from postrisk_mpi.models.modflow.programs import Enough, Until

_BTN_UNIT = 1  # the default
_FIELD_UNITS, _POINT_UNITS = 200, 400  # the species' number is added to these
_MAX_STEPS = 999_999_999  # MXSTRN; the time limit ends a run that takes too many


class Mt3d:
    """See `Transport`. The twin also takes `basics`."""

    def __init__(self, stage: Stage, name: str, flow: Modflow2005 | Modflow6, species: int) -> None:
        self.bundle = bundle = stage.bundle
        self.programs: tuple[str, ...] = programs.MT3D + programs.MT3DMS
        source = bundle.open(name)
        _link(stage, source, flow)
        self.names = names = NameFile(stage, source, links=("FTL", "FT6"))
        self.listing = names.need("LIST").name
        self.remarks = survey.in_name_file(names, classic.TRANSPORT_TYPES, classic.TRANSPORT_OPTIONS)
        btn = names.need("BTN")
        units = {entry.unit: entry.name for entry in names.entries} | {btn.unit or _BTN_UNIT: btn.name}
        reader = ArrayReader(bundle, units, mt3d=True)
        text = reader.open(btn.name)
        self.basics = self._read_arrays(reader, text, species, _areal_sources(flow))
        self.inputs = Mt3dInputs(reader, names, self.basics)
        # With UZT, the water above the water table has a concentration that means something.
        fills_dry_cells = self._through_dry_cells or names.get("FT6")
        self.marks_dry_cells = bool(names.get("UZT", "UZT2")) or not fills_dry_cells
        self._read_output(text)
        self._read_periods(text, self.basics.periods)
        self._field_unit, self._point_unit = _FIELD_UNITS + species, _POINT_UNITS + species
        self._own_fields = names.on_unit(self._field_unit) or names.on_unit(-self._field_unit)
        self.fields = bundle.fresh("postrisk.ucn")
        self._points = bundle.fresh("postrisk.obs")
        self.precise = False
        self._species = species
        self._tob = bundle.fresh("postrisk_tob")
        self._tob_units = [names.free_unit() for _ in range(3)]
        self._gcg = Gcg.read(bundle.open(names.need("GCG").name))
        streams = names.get("SFT")
        verdicts = stream_verdicts(bundle.open(streams.name)) if streams else None
        self._stream_verdicts = [verdicts] if verdicts else []

    @property
    def rounding(self) -> float:
        return 1e-6 if self.precise else FIVE_DIGITS

    def saving_fields(self) -> Patch:
        return Patch([self._field_entry(), self._output_line(True), *self._stream_verdicts])

    def saved_fields(self, folder: Path) -> Arrays:
        return read_arrays(folder / self.fields)

    def observing(self, cells: Ints, fields: bool = False, at: float | None = None) -> Patch:
        points = np.stack(np.unravel_index(cells, self.active.shape), axis=1) + 1
        recording = self._tob_package(points) if self.precise else self._observation_points(points)
        edits = [*recording.edits, self._output_line(fields), *self._limits, *self._stream_verdicts]
        if fields:
            edits.append(self._field_entry())
        if at is not None:
            times = [ten_columns(time) for time in sorted({*self._print_times, at})]
            rows = ("".join(times[first : first + 8]) for first in range(0, len(times), 8))
            edits.append(replace(self._printing, lines=(f"{len(times):10d}", *rows)))
        elif not self._print_times:  # those shape the steps; a field every so many steps only fills the disk
            edits.append(replace(self._printing, lines=(f"{0:10d}",)))
        return Patch(edits, recording.files)

    def run(self, program: Path | None, folder: Path, time_limit: float) -> None:
        self._run(program, folder, time_limit, GcgLog(folder / runner.OUTPUT, self._gcg), None)

    def follow(
        self, program: Path | None, folder: Path, time_limit: float, cells: Ints, enough: Enough | None
    ) -> tuple[Floats, Floats]:
        file: TobFile | ObservationFile = ObservationFile(folder / self._points, len(cells))
        if self.precise:
            file = TobFile(folder / f"{self._tob}.pst", len(cells))
        log = GcgLog(folder / runner.OUTPUT, self._gcg)
        if self._stream_verdicts:
            enough = None  # those are in the listing, which is complete only at the end
        run = partial(self._run, program, folder, time_limit, log)
        return programs.follow_mt3d(run, file, log, self.timeline.end, enough)

    def _run(self, program: Path | None, folder: Path, time_limit: float, log: GcgLog, until: Until) -> None:
        assert program
        programs.run_mt3d(program, self.names.name, folder, time_limit, self.listing, until, log)
        if self._stream_verdicts and not streams_converged(folder / self.listing):
            raise RunFailed("SFT did not converge", "Raise MXITERSF or CCLOSESF in the SFT file.")

    def _observation_points(self, points: Ints) -> Patch:
        lines = (f"{len(points):10d}{1:10d}", *("{:10d}{:10d}{:10d}".format(*point) for point in points))
        entry = f"DATA {self._point_unit} {self._points}"
        users = self.names.on_unit(self._point_unit)
        return Patch([self.names.placing(users, entry), replace(self._observations, lines=lines)])

    def _tob_package(self, points: Ints) -> Patch:
        """A time of -1 asks for every step, and a weight of -1 keeps the points out of the text output."""
        unit, text_unit, binary_unit = self._tob_units
        points = np.resize(points, (max(len(points), 2), 3))
        lines = [
            f"{len(points)} 0 0",
            f"{self._tob} {text_unit} 0 {binary_unit}",
            f"{len(points)} 1.0 0 0 0",
            *(f"{TobFile.NAME} {k} {i} {j} {self._species} -1 0 0 -1 0" for k, i, j in points),
        ]
        edits = [
            self.names.placing(self.names.get("TOB"), f"TOB {unit} {self._tob}"),
            replace(self._observations, lines=(f"{0:10d}{1:10d}",)),
        ]
        return Patch(edits, {self._tob: join_lines(lines)})

    def _field_entry(self) -> Edit:
        return self.names.placing(self._own_fields, f"DATA(BINARY) {self._field_unit} {self.fields}")

    def _output_line(self, fields: bool) -> Edit:
        return replace(self._output, lines=(f"{0:10d}" * 4 + f"{'T' if fields else 'F':>10}",))

    def _read_arrays(
        self, reader: ArrayReader, source: Lines, species: int, areal: tuple[str, ...]
    ) -> Basics:
        """Read up to the initial concentrations."""
        source.line("the heading")
        source.line("the heading")
        options = ""
        while not re.match(r"\d", first_word(line := source.line("the grid's size"))):
            options += "" if line.startswith("#") else line.upper()
        reader.mt3d = "MODFLOWSTYLEARRAYS" not in options
        self._through_dry_cells = "DRYCELL" in options
        sizes = columns(line, (10,) * 5)
        layers, rows, width, periods = (source.whole(size, "NLAY, NROW, NCOL and NPER") for size in sizes[:4])
        shape = check_shape(source, layers, rows, width)
        count = max(int(sizes[4]), 1) if sizes[4].strip().isdigit() else 1
        if species > count:
            raise source.error(f"the model has {count} species, but the case asks for species {species}.")
        source.line("the units")
        source.line("the list of options")
        confined = source.formatted("(40I2)", layers, "LAYCON") == 0
        reader.row(source, width, "DELR")
        reader.row(source, rows, "DELC")
        reader.read(source, shape[1:], "HTOP")
        thickness = np.where(confined[:, None, None], reader.layers(source, shape, "DZ"), np.nan)
        stored = reader.each_layer(source, shape, "PRSITY")
        porosity = np.stack([layer.values for layer in stored])
        bound = reader.layers(source, shape, "ICBUND", integer=True)
        self.active = (bound != 0) & (porosity != 0)
        for index in range(1, count + 1):
            start = reader.layers(source, shape, f"SCONC of species {index}")
            if index == species:
                self.start = start
        return Basics(self.active, stored, species, count, periods, areal, bound < 0, thickness)

    def _read_output(self, source: Lines) -> None:
        """Read BTN's settings for output, and keep the places of those that `observing` replaces."""
        marker, rest = columns(source.line("CINACT"), (10,))
        self.marker = source.value(marker, "CINACT")
        self._limits = [] if abs(self.marker) >= HUGE else [_last_line(source, f"{'1.0E30':>10}{rest}")]
        source.line("the output options")
        self._output = _last_line(source)
        first = source.at
        count = source.first_whole("NPRS")
        self._print_times = source.formatted("(8F10.0)", count, "TIMPRS").tolist() if count > 0 else []
        self._printing = Edit(source.name, first, source.at)
        first = source.at
        for _ in range(source.first_whole("NOBS")):
            source.line("the observation points")
        self._observations = Edit(source.name, first, source.at)
        source.line("CHKMAS")

    def _read_periods(self, source: Lines, count: int) -> None:
        """Read the timeline, and note the edits that lift each period's MXSTRN."""
        periods = []
        for index in range(1, max(count, 1) + 1):
            line = source.line(f"stress period {index}")
            length, steps, multiplier, rest = columns(line, (10, 10, 10))
            ends_in_exponent = re.search(r"[ED][-+]?\d*$", length, re.IGNORECASE)
            if ends_in_exponent and len(length) == 10 and steps[:1].isdigit():
                raise source.error(
                    f"PERLEN {first_word(line)} is longer than its ten columns, so MT3D reads "
                    f"{length.strip()}. Write it with fewer digits."
                )
            total = source.value(length, "PERLEN")
            if source.value(multiplier, "TSMULT") <= 0:
                total = source.formatted("(8F10.0)", max(source.whole(steps, "NSTP"), 1), "TSLNGH").sum()
            periods.append(Period(float(total), steady=first_word(rest) == "SSTATE"))
            step, _, rest = columns(source.line(f"stress period {index}"), (10, 10))
            self._limits.append(_last_line(source, f"{step:>10}{_MAX_STEPS:10d}{rest}"))
        self.timeline = Timeline(tuple(periods))


def _link(stage: Stage, source: Lines, flow: Modflow2005 | Modflow6) -> None:
    """Point the name file at what the flow model writes."""
    linked = False
    for kind, _, rest in entries(source):
        if kind == "FTL" and isinstance(flow, Modflow2005):
            stage.point(source, 2, flow.link_file("FREE" in map(str.upper, rest[1:3])))
        elif kind == "FT6" and isinstance(flow, Modflow6):
            stage.link(source, 2, flow.stage)
        elif kind in ("FTL", "FT6"):
            raise source.error(
                f"{kind} does not go with this flow model: MODFLOW 6 needs FT6 entries, the others need FTL."
            )
        linked |= kind in ("FTL", "FT6")
    if not linked:
        raise source.error("this name file lists no FTL or FT6 file. Is it the one for MT3D?")


def _areal_sources(flow: Modflow2005 | Modflow6) -> tuple[str, ...]:
    """The flow packages for which SSM has arrays of concentrations, in its order."""
    if isinstance(flow, Modflow6):
        return tuple(kind for kind in ("RCH", "EVT") if f"{kind}6" in flow.group.models[0].member.packages)
    return tuple(kinds[0] for kinds in (("RCH",), ("EVT", "ETS"), ("UZF",)) if flow.names.get(*kinds))


def _last_line(source: Lines, *lines: str) -> Edit:
    return Edit(source.name, source.at - 1, source.at, lines)
