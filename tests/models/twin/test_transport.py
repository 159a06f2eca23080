"""The twin's transport and particles: against the executables, and against finite differences."""

import numpy as np
import pytest
from models.modflow import catchment, sites
from models.modflow.conftest import load  # noqa: F401
from models.modflow.sites import SHAPE
from models.modflow.test_inputs import SOLUTE, entry, table

from postrisk_mpi.case.context import Declared

pytestmark = pytest.mark.modflow

CELLS = [[1, 3, 6], [1, 4, 6]]
STARTS = {"cells": [[1, 3, 3], [1, 2, 3], [2, 4, 3]], "porosity": 0.05}
QUANTITIES = {
    "breakthrough": {"kind": "breakthrough_time", "cells": CELLS, "detection_limit": 4.0},
    "peak": {"kind": "peak_concentration", "cells": CELLS},
    "duration": {"kind": "time_above", "of": "concentration", "limit": 2.0, "cells": CELLS[:1]},
    "mass": {"kind": "mass", "package": "riv"},
    "travel": {"kind": "travel_time", **STARTS},
    "share": {"kind": "captured_share", "layers": [1, 2], "porosity": 0.05, "to": {"cells": [[3, 3, 6]]}},
}


class Site:
    """The catchment with transport. A field and each input of transport are uncertain."""

    def __init__(self, folder, load, program, quantity=None, data=None):  # noqa: F811
        six = program == "gwt"
        (catchment.six if six else catchment.classic)(folder / "model", transport=True)
        keys = {"flow": "mfsim.nam"} if six else {"flow": "m.nam", "transport": "t.nam"}
        self.names = [*SOLUTE, *(("wel salt", "cnc conc") if six else ("ssm conc",))]
        if quantity in ("travel", "share"):
            self.names = ["mp7 porosity"]
        self.model = load(
            data,
            uncertain=[entry("k"), *(entry(name, parameter=name) for name in self.names)],
            declared=Declared(True, scalars=tuple(self.names)),
            **({"quantity": QUANTITIES[quantity]} if quantity else {}),
            **keys,
        )
        self.twin = self.model.twin()

    def draw(self, count):
        random = np.random.default_rng(5)
        fields = random.normal(0, 0.5, (count, np.prod(SHAPE))) + random.normal(0, 0.4, (count, 1))
        return np.hstack([fields, np.exp(random.normal(0, 0.2, (count, len(self.names))))])

    def quantities(self, rows):
        parts = np.split(rows, range(self.twin.batch, len(rows), self.twin.batch))
        branches = np.vstack([self.twin.run(part, True).branches for part in parts])
        return branches.min(axis=1) if self.twin.reduction == "lowest" else branches.max(axis=1)

    def assert_gradient(self, quantity):
        """Along a random direction of the field, and along each scalar."""
        row, random = self.draw(1), np.random.default_rng(6)
        runs = self.twin.run(row, quantity)
        weights = random.normal(size=runs.predictions.shape), random.normal(size=runs.branches.shape)
        gradient = runs.pull_back(*weights)[0]
        directions = np.eye(row.size)[-len(self.names) - 1 :]
        directions[0, : -len(self.names)] = random.normal(size=np.prod(SHAPE))
        differences = []
        for direction in directions:
            runs = self.twin.run(row + 1e-4 * np.outer([1, -1], direction), quantity)
            ends = runs.predictions @ weights[0][0] + runs.branches @ weights[1][0]
            differences.append((ends[0] - ends[1]) / 2e-4)
        assert abs(differences[0]) > 0
        np.testing.assert_allclose(directions @ gradient, differences, 2e-3, 1e-5 * np.abs(differences).max())

    def assert_alone_as_in_a_batch(self, quantity):
        rows, results = self.draw(3), []
        for chosen in ([0, 1, 2], [2]):
            runs = self.twin.run(rows[chosen], quantity)
            gradient = runs.pull_back(np.ones_like(runs.predictions), np.ones_like(runs.branches))
            results.append(np.hstack([runs.predictions, runs.branches, gradient])[-1])
        np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("program", "quantity"),
    [("mt3d", name) for name in QUANTITIES] + [("gwt", name) for name in ("breakthrough", "mass", "travel")],
)
def test_a_quantity_follows_the_real_one_and_has_its_gradient(tmp_path, load, program, quantity):  # noqa: F811
    site = Site(tmp_path, load, program, quantity)
    site.assert_gradient(True)
    site.assert_alone_as_in_a_batch(True)
    rows = site.draw(12)
    real, own = site.model.quantity(rows).values, site.quantities(rows)
    kept = np.isfinite(real) & (real > 0)
    real, own = np.log(real[kept]), np.log(own[kept])
    assert kept.sum() >= 8 and np.corrcoef(real, own)[0, 1] > (0.8 if quantity == "share" else 0.9)
    assert abs(np.mean(own - real)) < np.log(2)


@pytest.mark.parametrize(("program", "tolerance"), [("mt3d", 5.0), ("gwt", 3.0)])
def test_concentrations_are_data(tmp_path, load, program, tolerance):  # noqa: F811
    heading, *lines = table("concentration").splitlines()
    data = "\n".join([f"{heading},time", *(f"{line},{time}" for line in lines for time in (100, 300, 600))])
    site = Site(tmp_path, load, program, data=data)
    site.assert_gradient(False)
    site.assert_alone_as_in_a_batch(False)
    rows = site.draw(2)
    real = site.model.forward(rows).values
    assert (real > 6 * tolerance).sum() > 12
    np.testing.assert_allclose(site.twin.run(rows, False).predictions, real, atol=tolerance, rtol=0)


def test_without_dispersion_the_twin_takes_the_steps_of_gwt(tmp_path, load):  # noqa: F811
    sites.six(tmp_path / "model", gwt="same")
    sites.change(tmp_path / "model" / "t.nam", "DSP6", "# DSP6")
    model = load(table("concentration"), flow="mfsim.nam", uncertain=entry("k"))
    row = sites.FIELD.reshape(1, -1)
    np.testing.assert_allclose(model.twin().run(row, False).predictions, model.forward(row).values, atol=0.5)


def test_mt3d_usgs_frees_a_fixed_cell_when_a_period_has_a_new_list(tmp_path, load):  # noqa: F811
    sites.classic(tmp_path / "model", transport={})
    data = "kind,layer,row,column,time,value,std\n" + "".join(
        f"concentration,1,3,3,{t},0,1\n" for t in (200, 800)
    )
    model = load(data, flow="m.nam", transport="t.nam", uncertain=entry("k"))
    row = sites.FIELD.reshape(1, -1)
    np.testing.assert_allclose(model.twin().run(row, False).predictions, model.forward(row).values, atol=0.1)


def test_a_plume_that_never_arrives_has_a_time_and_a_slope(tmp_path, load):  # noqa: F811
    catchment.classic(tmp_path / "model", transport=True)
    upstream = {"kind": "breakthrough_time", "cells": [[3, 5, 1]], "detection_limit": 20.0}
    model = load(flow="m.nam", transport="t.nam", uncertain=entry("k"), quantity=upstream)
    rows = np.outer([0.0, 1.0, 5.0], sites.FIELD)
    assert np.isinf(model.quantity(rows[:2]).values).all()
    runs = model.twin().run(rows, True)
    assert (runs.branches > 600).all() and (runs.branches < 1e30).all()
    assert runs.pull_back(runs.predictions, 1 / runs.branches).any(axis=1).all()
