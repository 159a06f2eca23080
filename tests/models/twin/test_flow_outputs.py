"""Every uncertain input, datum and quantity of flow: the twin against MODFLOW 6, and against differences."""

import numpy as np
import pytest
from models.modflow import catchment
from models.modflow.conftest import load  # noqa: F401
from models.modflow.sites import ACTIVE, FIELD

from postrisk_mpi.case.context import Declared

pytestmark = pytest.mark.modflow

K = {"array": "k", "apply": "multiply"}
ROWS = np.array([FIELD.ravel(), -FIELD.ravel()])
PACKAGES = ("riv", "ghb", "drn", "wel", "rch", "evt", "chd", "sfr")


def every_head(cells=ACTIVE, times=(100, 230, 600)):
    rows = [f"{k + 1},{i + 1},{j + 1},{time},0,1\n" for k, i, j in np.argwhere(cells)[::3] for time in times]
    return "layer,row,column,time,value,std\n" + "".join(rows)


def assert_gradients(model, rows, quantity=False, directions=None):
    """Along a random direction, or along each of those given, for a random sum of the outputs."""
    twin, random = model.twin(tolerance=1e-12), np.random.default_rng(0)
    runs = twin.run(rows, quantity)
    weights = random.normal(size=runs.predictions.shape), random.normal(size=runs.branches.shape)
    gradient, usual = runs.pull_back(*weights), model.twin().run(rows, quantity).pull_back(*weights)
    assert np.abs(usual - gradient).max() < 2e-3 * np.abs(gradient).max()

    def total(rows):
        runs = twin.run(rows, quantity)
        return (runs.predictions * weights[0]).sum(axis=1) + (runs.branches * weights[1]).sum(axis=1)

    for step in 1e-6 * (random.normal(size=(1, rows.shape[1])) if directions is None else directions):
        change = (total(rows + step) - total(rows - step)) / 2
        assert change.all()
        np.testing.assert_allclose(gradient @ step, change, rtol=2e-4, atol=1e-12)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    catchment.six(folder)
    return {"folder": str(folder), "flow": "mfsim.nam"}


SCALARS = {
    "k33": ({"array": "k33", "apply": "replace", "layers": [2]}, 0.5),
    "ss": ({"array": "ss", "apply": "multiply"}, 1.5),
    "sy": ({"array": "sy", "apply": "add", "layers": [1]}, -0.05),
    "k": ({"array": "k", "apply": "add", "also": ["k33"]}, 0.5),
    "q": ({"package": "wel", "array": "q", "apply": "multiply", "periods": [3]}, 1.3),
    "stage": ({"package": "riv", "array": "stage", "apply": "add", "boundname": "upper"}, 0.2),
    "rbot": ({"package": "riv", "array": "rbot", "apply": "replace", "boundname": "lower"}, 25.9),
    "cond": ({"package": "riv", "array": "cond", "apply": "multiply"}, 0.7),
    "bhead": ({"package": "ghb", "array": "bhead", "apply": "add"}, -2.0),
    "elev": ({"package": "drn", "array": "elev", "apply": "add"}, 0.6),
    "head": ({"package": "chd", "array": "head", "apply": "add"}, -0.2),
    "rate": ({"package": "evt", "array": "rate", "apply": "multiply"}, 2.0),
    "surface": ({"package": "evt", "array": "surface", "apply": "add"}, -2.0),
    "depth": ({"package": "evt", "array": "depth", "apply": "replace"}, 1.0),
    "rhk": ({"package": "sfr", "array": "rhk", "apply": "multiply"}, 1.4),
    "man": ({"package": "sfr", "array": "man", "apply": "multiply"}, 2.0),
    "inflow": ({"package": "sfr", "array": "inflow", "apply": "multiply", "periods": [2]}, 0.5),
}


def test_every_input_has_its_effect_and_its_gradient(site, load):  # noqa: F811
    uncertain = [
        K | {"also": ["k33"]},
        {"package": "rch", "array": "recharge", "apply": "multiply", "series": "rain"},
    ]
    uncertain += [entry | {"parameter": name} for name, (entry, _) in SCALARS.items()]
    declared = Declared(series=("rain",), scalars=tuple(SCALARS))
    model = load(every_head(), declared=declared, uncertain=uncertain, **site)
    row = np.concatenate([FIELD.ravel(), [0.3, -0.5, 0.8], [value for _, value in SCALARS.values()]])[None]
    row[0, -len(SCALARS) + list(SCALARS).index("q")] = 2.5
    np.testing.assert_allclose(model.twin().run(row, False).predictions, model.forward(row).values, atol=1e-4)
    assert_gradients(model, row, directions=np.eye(row.shape[1])[FIELD.size :])
    assert_gradients(model, row)


def test_every_kind_of_datum(site, load):  # noqa: F811
    outputs = {name: {"kind": "outflow", "package": name} for name in PACKAGES}
    outputs |= {
        "upper": {"kind": "outflow", "package": "riv", "boundname": "upper"},
        "edge": {"kind": "outflow", "package": "chd", "cells": [[1, 2, 1]]},
        "down": {"kind": "flow", "layers": [3], "to": {"layers": [2]}},
        "gauge": {"kind": "streamflow", "reach": 4},
        "level": {"kind": "stage", "reach": 6},
        "slope": {"kind": "head_difference", "cells": [[3, 3, 6], [1, 3, 6]]},
        "cone": {"kind": "drawdown", "cells": [[3, 3, 6]]},
        "well": {"kind": "head", "cells": [[3, 3, 6]]},
    }
    rows = [f"{name},{time},0,1\n" for name in outputs for time in ("50,", "170,", "600,", "450,130")]
    model = load(
        "name,time,since,value,std\n" + "".join(rows),
        uncertain=K,
        outputs=outputs,
        drawdown_from=100.0,
        **site,
    )
    found = model.twin().run(ROWS, False).predictions
    np.testing.assert_allclose(found, model.forward(ROWS).values, rtol=1e-4, atol=1e-3)
    assert_gradients(model, ROWS)


WELLS = {"cells": [[3, 3, 6], [2, 3, 6], [1, 4, 4]]}
# With the number of branches: the groups of cells, times the time steps that count.
QUANTITIES = [
    ({"kind": "lowest_head", **WELLS}, 3 * 6),
    ({"kind": "highest_head", "layers": [2], "during": [350, 500]}, 19 * 4),
    ({"kind": "largest_drawdown", **WELLS, "since": 130}, 3 * 5),
    ({"kind": "mean_head", **WELLS, "during": [50, 500]}, 1),
    ({"kind": "highest_head_difference", "cells": [[1, 3, 6], [3, 3, 6]]}, 6),
    ({"kind": "lowest_outflow", "package": "sfr", "since": 100}, 6),
    ({"kind": "mean_streamflow", "reach": 6}, 1),
]


@pytest.mark.parametrize(("quantity", "branches"), QUANTITIES, ids=[one["kind"] for one, _ in QUANTITIES])
def test_a_quantity_is_the_extreme_of_its_branches(site, load, quantity, branches):  # noqa: F811
    model = load(uncertain=K, quantity=quantity, **site)
    twin = model.twin()
    found = twin.run(ROWS, True).branches
    assert found.shape == (2, branches) == (2, twin.branches) and not twin.run(ROWS, False).branches.size
    extreme = found.min(axis=1) if twin.reduction == "lowest" else found.max(axis=1)
    np.testing.assert_allclose(extreme, model.quantity(ROWS).values, rtol=1e-5, atol=1e-3)
    assert_gradients(model, ROWS, True)


def test_a_duration_is_near_the_models_and_keeps_a_slope_where_that_is_zero(site, load):  # noqa: F811
    model = load(uncertain=K, quantity={"kind": "time_below", "of": "head", "limit": 25.5, **WELLS}, **site)
    rows = np.array([-1.0, 1.0, 2.0])[:, None] * np.ones(FIELD.size)
    found, real = model.twin().run(rows, True).branches[:, 0], model.quantity(rows).values
    assert found[0] == pytest.approx(real[0], rel=0.3) and real[1] == real[2] == 0 < found[2] < found[1] < 50
    assert_gradients(model, rows, True)


def test_a_forecast_has_a_network_of_its_own(site, load):  # noqa: F811
    more = {"changes": [{"package": "wel", "array": "q", "apply": "multiply", "value": 2.0}]}
    model = load(every_head(), uncertain=K, quantity=QUANTITIES[0][0], forecast=more, **site)
    runs = model.twin().run(ROWS, True)
    np.testing.assert_allclose(runs.predictions, model.forward(ROWS).values, atol=1e-4)
    np.testing.assert_allclose(runs.branches.min(axis=1), model.quantity(ROWS).values, atol=1e-4)
    assert_gradients(model, ROWS, True)
