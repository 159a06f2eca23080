"""Packages of MODFLOW-2005 and NWT that the twin lacks, with the flows of one run of the user's own model."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.modflow.flows.classic import labels_of
from postrisk_mpi.models.modflow.flows.gauges import Flows
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.twin.formulas import Formulas
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.network import Boundary

REPLACED = ("STR", "LAK", "RES", "FHB", "MNW2", "UZF", "ETS", "DRT")
_SURFACE_WATER = ("STR", "LAK", "RES", "SFR")


class ClassicRealFlows(RealFlows):
    def _read(self, folder: Path) -> tuple[list[Flows], Floats, Floats]:
        flow = self._project.flow
        assert isinstance(flow, Modflow2005)
        keys = frozenset(label for kind in (*REPLACED, "SFR", "WEL") for label in labels_of(kind))
        heads = flow.saved_heads(folder, flow.heads)
        terms = [
            one._replace(cells=one.cells[one.leaving != 0], leaving=one.leaving[one.leaving != 0])
            for one in flow.saved_terms(folder, keys, heads.times, heads.values.dtype != np.float32)
        ]
        values = heads.values.reshape(len(heads.times), -1).astype(float)
        values[flow.marked(values, np.arange(values.shape[1]))] = np.inf
        return terms, heads.times, values

    def replace(
        self, kind: str, transmissivity: Floats, formulas: Formulas
    ) -> Iterator[list[Boundary | None]]:
        """For each of a package's terms in the budget, its boundary in each period."""
        as_heads = kind in _SURFACE_WATER
        for key in labels_of(kind):
            yield self.as_heads(key, transmissivity, formulas) if as_heads else self.as_rates(key, formulas)
