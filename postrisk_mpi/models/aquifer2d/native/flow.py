"""Steady flow for a batch of fields: groups of fields are solved together, one in each SIMD lane."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.aquifer2d.aquifer import Aquifer
from postrisk_mpi.models.aquifer2d.native import sweeps
from postrisk_mpi.models.aquifer2d.native.dissection import dissect
from postrisk_mpi.models.aquifer2d.native.factor import factorise
from postrisk_mpi.models.aquifer2d.native.plan import FrontPlan, make_plan
from postrisk_mpi.numerics.simd import Vectors, allocate, item_type, register_bytes

MEMORY = 256 << 20  # bytes of work space beyond which a large grid uses fewer lanes


class Flow:
    """The solver for one aquifer. It keeps its work space, so it serves one thread."""

    def __init__(self, aquifer: Aquifer) -> None:
        self.aquifer = aquifer
        self.columns = aquifer.columns
        self.size = aquifer.rows * aquifer.columns
        self.aspect = aquifer.dy / aquifer.dx
        observed = [self._cell(*cell) for cell in aquifer.observations]
        wells = [self._cell(*well.cell) for well in aquifer.wells]
        held = [0, self.columns - 1]
        free = np.setdiff1d(np.array(observed + wells, np.int64), held)
        self._free = free
        self._order = dissect(aquifer.shape, free)
        self._special = np.append(held, free).astype(np.int32)
        self._observed = np.array(observed, np.int64)
        self._stars = np.flatnonzero(self._order.nodes < 0).astype(np.int32)

        # What is given in each special cell: for the pumping test, for each adjoint and for a unit gradient.
        self._pumping = np.zeros(len(self._special))
        self._pumping[:2] = aquifer.head_left, aquifer.head_right
        np.add.at(self._pumping, 2 + np.searchsorted(free, wells), [well.rate for well in aquifer.wells])
        self._gradient = np.where(self._special == 0, 1.0, 0.0)
        self._memory: dict[str, Vectors] = {}
        self._views: dict[tuple[str, int, int, int], Vectors] = {}

    def heads(self, fields: Floats) -> tuple[Floats, Bools]:
        """Return the observed heads of the pumping test, and which fields were in range."""
        heads = np.empty((len(fields), len(self._observed)))
        valid = np.empty(len(fields), bool)
        for group, width in self._groups(fields, self._partial, valid):
            solution = self._solve(self._partial, width, self._pumping[:, None])
            heads[group] = solution["values"][self._observed, 0, : len(heads[group])].T
        return heads, valid

    def sensitivities(self, fields: Floats) -> tuple[Floats, Floats, Bools]:
        """Return the same, with the derivatives by ln T as (fields, observations, cells) in between."""
        count = len(self._observed)
        heads = np.empty((len(fields), count))
        valid = np.empty(len(fields), bool)
        jacobian = np.empty((len(fields), count, fields.shape[1]))
        jacobian[:, :, self.size :] = 0.0
        for group, width in self._groups(fields, self._full, valid):
            cells = self._cells(width)
            faces = self._faces(width)
            above = self._space("row", self.columns, width, 1 + sweeps.ADJOINTS)
            indices = _field_indices(group, width) * count
            for observations, strengths in self._adjoints:
                solution = self._solve(self._full, width, strengths)
                sweeps.complete(self._stars, self.columns, faces, solution)
                starts = (indices + observations) * fields.shape[1]
                sweeps.differentiate(
                    self.columns, self.aspect, cells, faces, solution, above, jacobian, starts
                )
                heads[group] = solution["values"][self._observed, 0, : len(heads[group])].T
        return heads, jacobian, valid

    def through_flows(self, fields: Floats) -> Iterator[tuple[Floats, Floats] | None]:
        """Yield each field's heads and the conductances of east and south faces; None if out of range.

        The wells are off, and the held heads are 1 and 0. The arrays last until the next are asked for.
        """
        valid = np.empty(len(fields), bool)
        for group, width in self._groups(fields, self._full, valid):
            faces = self._faces(width)
            solution = self._solve(self._full, width, self._gradient[:, None])
            sweeps.complete(self._stars, self.columns, faces, solution)
            for lane, usable in enumerate(valid[group]):
                heads = solution["values"][:, 0, lane].reshape(self.aquifer.shape)
                yield (heads, faces["values"][:, 0, lane].reshape(*heads.shape, 2)) if usable else None

    def _cell(self, row: int, column: int) -> int:
        """Return a cell's flat index; the first row stands for a whole column of held heads."""
        return row * self.columns + column if 0 < column < self.columns - 1 else column

    @cached_property
    def _partial(self) -> FrontPlan:
        """The plan that solves only for the observed cells and the wells."""
        return make_plan(self._order, self._free, keep_all=False)

    @cached_property
    def _full(self) -> FrontPlan:
        return make_plan(self._order, self._free, keep_all=True)

    @cached_property
    def _adjoints(self) -> list[tuple[Ints, Floats]]:
        """The observations that each sweep serves, as a column, and its right-hand sides."""
        result = []
        for start in range(0, len(self._observed), sweeps.ADJOINTS):
            cells = self._observed[start : start + sweeps.ADJOINTS]
            strengths = np.zeros((len(self._special), 1 + sweeps.ADJOINTS))
            strengths[:, 0] = self._pumping
            strengths[2:, 1 : 1 + len(cells)] = self._free[:, None] == cells
            result.append((start + np.arange(len(cells))[:, None], strengths))
        return result

    def _widths(self, plan: FrontPlan) -> tuple[int, int]:
        """Return the fewest and the most lanes to use."""
        lane_bytes = 8 * (plan.size + 8 * self.size)
        widest = register_bytes() // 8
        while widest > 1 and widest * lane_bytes > MEMORY:
            widest //= 2
        # On a small grid fewer than four lanes save too little to be worth compiling for.
        return 1 if lane_bytes > MEMORY // 64 else 4, widest

    def _groups(self, fields: Floats, plan: FrontPlan, valid: Bools) -> Iterator[tuple[slice, int]]:
        """Factorise one group of fields after another, and mark them in `valid`."""
        narrowest, widest = self._widths(plan)
        for start in range(0, len(fields), widest):
            group = slice(start, min(start + widest, len(fields)))
            width = min(max(1 << (group.stop - start - 1).bit_length(), narrowest), widest)
            cells = self._cells(width)
            faces = self._faces(width)
            starts = _field_indices(group, width) * fields.shape[1]
            sweeps.conduct(fields, starts, self.columns, self.aspect, cells, faces)
            valid[group] = cells["values"][-1, 0, : group.stop - start] == 0
            factorise(plan, faces, self._space("panels", plan.size, width))
            yield group, width

    def _solve(self, plan: FrontPlan, width: int, strengths: Floats) -> Vectors:
        """Return the heads of the factorised group, for each column of `strengths` in the special cells."""
        count = strengths.shape[1]
        given = self._space("given", len(strengths), width, count)
        given["values"] = strengths[:, :, None]
        solution = self._space("solution", self.size, width, count)
        panels = self._space("panels", plan.size, width)
        sweeps.substitute(plan, panels, solution, self._special, given, plan.kept)
        return solution

    def _cells(self, width: int) -> Vectors:
        return self._space("cells", self.size + 1, width)

    def _faces(self, width: int) -> Vectors:
        return self._space("faces", 2 * self.size, width)

    def _space(self, name: str, length: int, width: int, count: int = 1) -> Vectors:
        """Return work space. All views of one name share their memory."""
        key = name, length, width, count
        if key not in self._views:
            size = length * width * count
            if len(self._memory.get(name, ())) < size:
                self._views = {other: view for other, view in self._views.items() if other[0] != name}
                self._memory[name] = allocate(size, 1)
            self._views[key] = self._memory[name][:size].view(np.float64).view(item_type(width, count))
        return self._views[key]


def _field_indices(group: slice, width: int) -> Ints:
    """Return the field in each lane. Spare lanes repeat the last, so they write the same numbers again."""
    return np.minimum(np.arange(group.start, group.start + width), group.stop - 1)
