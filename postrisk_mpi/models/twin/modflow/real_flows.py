"""Packages that the twin lacks, as simple boundaries with the flows of one run of the user's own model.

The run is made only if such a package is there, and by one rank for all. Each stress period gets the mean
over its time steps.
"""

import shutil
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.layout import HUGE
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.flows.gauges import Flows
from postrisk_mpi.models.modflow.project import Project, Workspace
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Formulas
from postrisk_mpi.models.twin.network import Boundary


class _Means(NamedTuple):
    """A term of the budget over one stress period, for each of its boundaries."""

    cells: Ints
    numbers: Ints
    inflows: Floats
    heads: Floats


class RealFlows:
    """`keys` has all the terms of the budget that may be asked for."""

    def __init__(self, project: Project, scratch: Scratch, keys: frozenset[str]) -> None:
        self._project = project
        self._scratch = scratch
        self._keys = keys

    def as_rates(self, key: str, formulas: Formulas) -> Iterator[Boundary | None]:
        """Yield wells with the run's flows, for each stress period."""
        for means in self._means(key):
            yield means and Boundary(
                "wel", key, means.cells, {"rate": formulas.certain(means.inflows)}, means.numbers
            )

    def as_heads(self, key: str, conductances: Floats, formulas: Formulas) -> Iterator[Boundary | None]:
        """Yield general heads with these conductances, by cell, and the levels that give the run's flows."""

        def general_heads(cells: Ints, numbers: Ints, inflows: Floats, heads: Floats) -> Boundary:
            acts = (inflows != 0) & (np.abs(heads) < HUGE / 1e6) & (conductances[cells] > 0)
            cond = conductances[cells[acts]] / np.bincount(cells)[cells[acts]]
            levels = heads[acts] + inflows[acts] / cond
            columns = {"cond": formulas.certain(cond), "level": formulas.certain(levels)}
            return Boundary("ghb", key, cells[acts], columns, numbers[acts])

        return (means and general_heads(*means) for means in self._means(key))

    @cached_property
    def _results(self) -> tuple[list[Flows], Floats, Floats]:
        try:
            return self._scratch.attempt_for_all(self._run)
        except RunFailed as failure:
            raise NoTwin(
                f"the run that gives the flows of the packages that it lacks has failed: {failure.cause}"
            ) from None

    def _run(self) -> tuple[list[Flows], Floats, Floats]:
        """Return the packages' flows, the length of each step, and the heads as (steps, cells)."""
        flow = self._project.flow
        files = self._project.bundle.patched(*flow.saving(range(flow.layout.shape[0]), budgets=True))
        folder = self._scratch.folder / "twin"
        terms = []
        try:
            Workspace(self._project, folder, files).run_flow(None)
            saved = flow.saved_heads(folder, flow.heads)
            for term in flow.flows.terms(folder, self._keys, saved.times, saved.is_double):
                if term.others is None:  # the older programs may give a flow for every cell
                    term = term._replace(
                        cells=term.cells[term.leaving != 0], leaving=term.leaving[term.leaving != 0]
                    )
                terms.append(term)
        finally:
            shutil.rmtree(folder, ignore_errors=True)
        heads = saved.values.reshape(len(saved.times), -1).astype(float)
        heads[flow.marked(heads, np.arange(heads.shape[1]))] = np.inf
        return terms, np.diff(saved.times, prepend=0.0) + 1e-300, heads

    def _means(self, key: str) -> Iterator[_Means | None]:
        """Yield None for a stress period in which the term has no flows."""
        all_terms, lengths, heads = self._results
        periods: list[list[Flows]] = [[] for _ in self._project.flow.layout.timeline.periods]
        for term in all_terms:
            if term.key == key and len(term.cells):
                periods[term.period].append(term)
        for terms in periods:
            if not terms:
                yield None
                continue
            steps = sorted({term.step for term in terms})
            pairs = np.hstack(
                [[term.cells, term.cells if term.others is None else term.others] for term in terms]
            )
            (cells, numbers), at = np.unique(pairs.astype(np.int64), axis=1, return_inverse=True)
            volumes = np.concatenate([-term.leaving * lengths[term.step] for term in terms])
            inflows = np.bincount(at.ravel(), volumes) / lengths[steps].sum()
            yield _Means(cells, numbers, inflows, np.average(heads[np.ix_(steps, cells)], 0, lengths[steps]))
