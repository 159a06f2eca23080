"""First guesses for Newton's method, learned from one run of the model as it stands: the *usual* run.

A steady step starts from the usual solution. In a transient step the usual change is about a weighted sum of
the changes in the last few steps, since a few stresses drive them all. So a lane's departure from the usual
change is guessed as the same sum of its own last departures.
"""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.lanes import vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import rounded_like

_REMEMBERED = 12  # steps: a year of months
_RIDGE = 1e-4  # as a share of a change's sum of squares
_WET = 0.3  # the saturation at which a steady step starts in a cell that would be nearly dry ...
_NEARLY_DRY = 0.02  # ... and below which the usual solution counts as that, at the base or at a well


class Guesses:
    """`start` has the initial nodes, and `plain` the guess for a steady step that has not been learned."""

    def __init__(self, equations: Equations) -> None:
        cells = equations.network.cells
        heads = np.where(np.abs(cells.start) < 1e20, cells.start, cells.bottom) * cells.active
        wet = np.maximum(heads, cells.bottom + _WET * (cells.top - cells.bottom))
        self.start = np.append(heads, equations.package_start)[:, None]
        self.plain = np.append(np.where(equations.convertible, wet, heads), equations.package_start)[:, None]
        self._equations = equations
        self._solutions: dict[int, Floats] = {}  # of steady steps
        self._changes: dict[int, Floats] = {}  # in transient steps
        self._weights: dict[int, Floats] = {}  # of the departures, by their places
        self._departures = zeros(
            _REMEMBERED, equations.nodes, number=np.float32
        )  # step i has place i % length

    def learn(self, index: int, before: Floats, nodes: Floats) -> None:
        """Take the usual nodes at the start and at the end of a step. Steps come in their order."""
        equations = self._equations
        cells = equations.network.cells
        if not equations.steps[index].length:
            low = nodes[: equations.cells] < cells.bottom + _NEARLY_DRY * cells.thickness
            drained = np.flatnonzero(low & equations.convertible & equations.at_base)
            self._solutions[index] = nodes[:, None].copy()
            self._solutions[index][drained] = self.plain[drained]
            return
        self._changes[index] = (nodes - before).astype(np.float32)
        known = [at for at in range(index - _REMEMBERED, index + 1) if at in self._changes]
        changes = np.array([self._changes[at][: equations.cells] for at in known], float)
        products = np.einsum("ik,jk->ij", changes, changes)
        ridge = _RIDGE * np.diag(products.diagonal()[:-1] + products[-1, -1] + 1e-100)
        self._weights[index] = np.zeros(_REMEMBERED)
        places = np.array(known[:-1], int) % _REMEMBERED
        self._weights[index][places] = np.linalg.solve(products[:-1, :-1] + ridge, products[-1, :-1])

    def forget(self) -> None:
        """Drop the lanes' departures, so that the next steps do not depend on earlier ones."""
        if self._changes:
            self._departures.fill(0.0)

    def guess(self, index: int, nodes: Floats) -> None:
        """Set the nodes, which come with their values at the start of a transient step."""
        if not self._equations.steps[index].length:
            nodes[:] = self._solutions.get(index, self.plain)
            self.forget()
        elif index in self._changes:
            _extrapolate(self._changes[index], self._weights[index], self._departures, nodes)

    def note(self, index: int, before: Floats, nodes: Floats) -> None:
        """Take the lanes' solution of a step."""
        if index in self._changes:
            _depart(self._changes[index], self._departures[index % _REMEMBERED], before, nodes)


@kernel()
def _extrapolate(changes: Floats, weights: Floats, single: Floats, result: Floats) -> None:
    departures = vectors(single)
    nodes = vectors(result)
    for node in range(len(changes)):
        total = nodes[node] + changes[node]
        for place in range(len(weights)):
            total += weights[place] * rounded_like(nodes, departures[place * len(changes) + node])
        nodes[node] = total


@kernel()
def _depart(changes: Floats, single: Floats, *arrays: Floats) -> None:
    departures = vectors(single)
    before, nodes = vectors(arrays)
    for node in range(len(changes)):
        departures[node] = rounded_like(departures, nodes[node] - before[node] - changes[node])
