"""One transport run: choose the time step for a flow, then march until breakthrough or a given time.

The step depends on the field alone and varies continuously with it, so arrival times have no ties and do not
depend on where a run was told to stop. Runs start in single precision, which doubles the lanes. One that
needs very many steps, whose increments single precision would lose, carries on in double.
"""

import math
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer, Transport
from postrisk_mpi.models.aquifer2d.native import faces
from postrisk_mpi.models.aquifer2d.native.march import march
from postrisk_mpi.numerics.simd import Vectors, allocate, register_bytes

SINGLE_STEPS = 1 << 17  # the steps taken in single precision
MOST_STEPS = 2000  # times (rows + columns) squared; a run that needs more has failed
IMBALANCE = 1e-3  # errors in the water balance matter beyond this share of the flow and of a cell's water
CACHE = 1 << 20  # bytes of weights beyond which a sweep takes several steps
_DEPTH = 8  # how many
_FEWEST_STEPS = 100  # to the horizon, where the water hardly moves
_SLICE = 1 << 28  # cells times steps in one call of the kernel, so that Python gets to handle signals


class TransportFailure(Exception):
    """A run without an answer; the message is its cause."""


class Solute:
    """The solver for one aquifer. `start` begins a run, and `arrival` or `concentrations` carries it out."""

    def __init__(self, aquifer: Aquifer, transport: Transport) -> None:
        self.shape = aquifer.shape
        self.transport = transport
        self.spacing = aquifer.dx, aquifer.dy
        volume = transport.porosity * aquifer.thickness * aquifer.dx * aquifer.dy
        self._drive = (aquifer.head_left - aquifer.head_right) / volume
        self._source = transport.source_concentration / transport.detection_limit
        self._single_steps = SINGLE_STEPS if 1.05 < self._source < 1e25 else 0
        places = {column * aquifer.rows + row for row, column in transport.receptor}
        self._receptor = np.array(sorted(places), np.int64)
        self._flows = np.zeros((2, aquifer.columns, aquifer.rows))
        self.step = math.nan  # in days
        self.steps = 0  # taken so far

    def start(self, heads: Floats, conductances: Floats) -> None:
        """Begin a run in the flow under a unit difference of the held heads."""
        largest, through, imbalance = faces.discharge(heads, conductances, self._flows)
        errors = imbalance * abs(self._drive) * self.transport.horizon * DAY  # in cells' worth of water
        if not (imbalance < IMBALANCE * through or errors < IMBALANCE):
            raise TransportFailure("contrasts in transmissivity too high for a water balance")
        # The kernels count time in a unit that suits the field, so that single precision has the range.
        transport = self.transport
        slowest = _FEWEST_STEPS / (self.transport.horizon * DAY)
        diffusing = transport.diffusion / min(self.spacing) ** 2
        self._unit = 1.0 / (largest * abs(self._drive) + diffusing + slowest)
        self._work = self._single if self._single_steps else self._double
        fastest = self._measure() / self._unit
        self.step = 1.0 / (max(fastest, slowest) * DAY)
        self.steps = 0
        self._work.prepare(self.step * DAY / self._unit)
        self._work.cells(0)[0] = self._source

    def arrival(self, limit: float) -> float:
        """Return the breakthrough time in days, or infinity if it is later than `limit` or the horizon."""
        end = min(limit, self.transport.horizon)
        time = self._march(math.floor(max(end, 0.0) / self.step) + 2, self._receptor) * self.step
        return time if time <= end else math.inf

    def concentrations(self, time: float) -> Floats:
        """Return the plume after `time` days, as (row, column)."""
        whole, share = divmod(max(time, 0.0) / self.step, 1.0)
        self._march(int(whole) + 1, self._receptor[:0])
        before, after = (self._work.cells(self.steps - back).T.astype(float, order="C") for back in (1, 0))
        return (before + share * (after - before)) * self.transport.detection_limit

    @cached_property
    def _single(self) -> "_Work":
        return _Work(self.shape, np.float32)

    @cached_property
    def _double(self) -> "_Work":
        return _Work(self.shape, np.float64)

    def _measure(self) -> float:
        """Work out the dispersion, and return the fewest steps that a unit of time allows."""
        along = float(self.transport.dispersivity)
        across = along * self.transport.transverse_ratio
        medium = faces.Medium(*self.spacing, self.transport.diffusion * self._unit, along, across)
        return self._work.measure(self._flows, self._drive * self._unit, medium)

    def _march(self, last: int, receptor: Ints) -> float:
        """March to step `last` at most, and return the time of arrival in steps."""
        most = MOST_STEPS * sum(self.shape) ** 2
        while self.steps < last:
            if self.steps >= most:
                raise TransportFailure("transport needs too many time steps")
            if self.steps == self._single_steps > 0:
                self._work = self._double
                self._measure()
                self._work.prepare(self.step * DAY / self._unit)
                self._work.cells(self.steps)[:] = self._single.cells(self.steps)
            stop = self._single_steps if self.steps < self._single_steps else most
            stop = min(stop, last, self.steps + 1 + _SLICE // math.prod(self.shape))
            self.steps, arrival = self._work.march(receptor, self.steps, stop)
            if arrival < math.inf:
                return arrival
        if not np.isfinite(self._work.cells(self.steps)).all():
            raise TransportFailure("concentrations are not finite")
        return math.inf


class _Work:
    """The arrays that the kernels work on, in one precision."""

    def __init__(self, shape: tuple[int, int], number: type[np.floating]) -> None:
        rows, columns = shape
        width = register_bytes() // np.dtype(number).itemsize
        cells, margin = (math.ceil(count / width) * width for count in (rows * columns, 2 * rows + 1))
        self.layout = faces.Layout(rows, cells, margin, cells + 2 * margin, width)

        def tables(count: int) -> tuple[Vectors, Floats]:
            vectors = allocate(count * self.layout.length // width, width, number=number)
            inner = vectors.view(number).reshape(count, -1)[:, margin : margin + rows * columns]
            return vectors, inner.reshape(count, columns, rows)

        self._rates, self._rate_tables = tables(faces.TABLES)
        self._states, self._state_tables = tables(3)
        self._numbers = self._states.view(number)
        self._weights = allocate(cells // width * 2 * faces.WEIGHTS, width, number=number)
        self._carried = allocate(_DEPTH if self._weights.nbytes > CACHE else 1, width, number=number)
        before = self._rate_tables[faces.BEFORE : faces.BEFORE + 2]
        before[:] = np.indices((columns, rows))
        self._rate_tables[faces.AFTER : faces.AFTER + 2] = before[:, ::-1, ::-1]

    def measure(self, flows: Floats, scale: float, medium: faces.Medium) -> float:
        """Return the fewest steps in a unit of time that all cells beyond the source allow."""
        np.multiply(flows, scale, out=self._rate_tables[faces.FLOW : faces.FLOW + 2])
        faces.measure(self._rates, self.layout, medium)
        return float(self._rate_tables[faces.PACE, 1:].max())

    def prepare(self, step: float) -> None:
        faces.weigh(self._rates, self.layout, step, self._weights)
        self._numbers[:] = 0.0

    def cells(self, step: int) -> Floats:
        """Return the concentrations after the last step or the one before, as (column, row)."""
        return self._state_tables[step % 2]

    def march(self, receptor: Ints, first: int, last: int) -> tuple[int, float]:
        arrays = self._weights, self._states, self._numbers, self._carried
        return march(*arrays, self.layout, receptor, first, last)
