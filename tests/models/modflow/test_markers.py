"""What the maps mark of a model: its boundaries, and the place of the quantity."""

import numpy as np
import pytest
from models.modflow import catchment
from models.modflow.sites import HEIGHTS, WIDTHS

from postrisk_mpi.models.modflow import boundaries

pytestmark = pytest.mark.modflow

X, Y = np.cumsum(WIDTHS) - WIDTHS / 2, HEIGHTS.sum() - np.cumsum(HEIGHTS) + HEIGHTS / 2
GAUGE = "kind,package,time,value,std\noutflow,drn,100,0,1\n"


@pytest.fixture(scope="module", params=["mf6", "lpf"])
def keys(request, tmp_path_factory):
    folder, six = tmp_path_factory.mktemp("model"), request.param == "mf6"
    (catchment.six if six else catchment.classic)(folder)
    flow = "mfsim.nam" if six else "m.nam"
    return {"folder": str(folder), "flow": flow, "uncertain": {"array": "k", "apply": "multiply"}}


def marked(model, kind):
    return {(marker.x, marker.y) for marker in model.description.markers if marker.kind == kind}


def centres(cells):
    return {(X[column], Y[row]) for _, row, column in cells}


def test_each_boundary_is_marked_in_its_cells(keys, load):
    model = load(quantity={"kind": "lowest_outflow", "package": "riv"}, **keys)
    assert marked(model, "river") == centres([*dict(catchment.RIVER), *catchment.STREAM])
    assert marked(model, "well") == centres(dict(catchment.WELLS[0]))
    assert marked(model, "drain") == centres([(0, 1, 3), (0, 2, 3)])
    assert marked(model, "boundary") == centres([*catchment.FIXED, *((2, row, 7) for row in range(5))])
    assert not marked(model, "receptor")
    assert model.description.quantity.name == "lowest outflow to the river"


def test_the_place_of_a_flow_is_marked_and_named(keys, load):
    six = keys["flow"] == "mfsim.nam"
    upper = {"boundname": "upper"} if six else {"cells": [[1, 2, 7], [1, 3, 7]]}
    model = load(GAUGE, quantity={"kind": "mean_outflow", "package": "riv", **upper}, **keys)
    assert marked(model, "receptor") == centres([(0, 1, 6), (0, 2, 6)])
    assert model.description.quantity.name == "mean outflow to the river" + ' "upper"' * six
    model = load(GAUGE, quantity={"kind": "lowest_streamflow", "reach": 4}, **keys)
    assert marked(model, "receptor") == centres([catchment.STREAM[3]])
    assert model.description.quantity.name == "lowest streamflow at reach 4"


def test_very_long_packages_are_not_read_for_the_maps(keys, load, monkeypatch):
    monkeypatch.setattr(boundaries, "_MOST_BYTES", 50)
    model = load(quantity={"kind": "lowest_head", "cells": [[3, 3, 6]]}, **keys)
    assert [(marker.kind, marker.x, marker.y) for marker in model.description.markers] == [
        ("receptor", X[5], Y[2])
    ]
