"""Archived models run on today's MODFLOW 6, and today's options work with the older programs beside it."""

import re

import flopy
import numpy as np
import pytest
from models.modflow import catchment, sites
from models.modflow.test_inputs import direct, entry, table

from postrisk_mpi.case.context import Declared
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.header import read_crs
from postrisk_mpi.formats.modflow.mf6_versions import NEWEST, without_retired

pytestmark = [pytest.mark.modflow, pytest.mark.versions]

SIX = {"flow": "mfsim.nam"}
ONE = Declared(False, scalars=("p",))
K = {"uncertain": {"array": "k", "apply": "multiply"}}
ROW = sites.FIELD.reshape(1, -1)


def test_an_archived_model_runs_and_gives_the_results_of_its_updated_copy(tmp_path, load):
    catchment.six(tmp_path / "direct", transport=True)
    catchment.six(folder := tmp_path / "model", transport=True)
    for file, old, new in [
        ("m.ims", "OUTER_DVCLOSE", "OUTER_RCLOSEBND 0.1\n  outer_hclose"),
        ("m.ims", "INNER_DVCLOSE", "INNER_HCLOSE"),
        ("t.ims", "BEGIN options", "BEGIN options\n  CSV_OUTPUT FILEOUT t.csv"),
        ("m.wel", "auxiliary", "AUX"),
        ("t.mst", "SORPTION  linear", "SORBTION"),
        ("m.rcha", "END options", "  BOUNDNAMES\nEND options"),
        ("sim.tdis", "days", "UNDEFINED"),
    ]:
        sites.change(folder / file, old, new)
    (folder / "sim.gwfgwt").unlink()
    before = sites.contents(folder)
    model = load(table("concentration"), declared=ONE, **SIX, uncertain=entry("wel salt", parameter="p"))
    np.testing.assert_allclose(model.forward(np.ones((1, 1))).values[0], direct(tmp_path / "direct", True))
    assert "m.ims has keywords that MODFLOW 6 has retired: OUTER_HCLOSE" in " ".join(load.context.notes)
    assert sites.contents(folder) == before


def test_only_keywords_are_updated_and_only_for_a_version_that_has_the_new_ones():
    text = b"BEGIN OPTIONS\r\n AUX aux\r\n # AUX\r\n SORPTION\r\nEND\r\nBEGIN PERIOD 1\r\n AUX\r\nEND\r\n"
    updated = text.replace(b" AUX aux", b" AUXILIARY aux").replace(b"SORPTION", b"SORPTION LINEAR")
    assert without_retired(text, NEWEST) == (updated, ["AUX", "SORPTION"])
    assert without_retired(updated, NEWEST) == (updated, [])
    assert without_retired(text, (6, 0, 4)) == (text, [])


@pytest.mark.parametrize("option", ["CRS EPSG:26915", "GRB6 FILEOUT grid.bin"])
def test_options_of_the_binary_grid_file_change_no_flow_or_travel_time(tmp_path, load, option):
    sites.needs(6, 8)
    sites.six(tmp_path / "plain")
    sites.six(tmp_path / "model")
    sites.change(tmp_path / "model/m.dis", "BEGIN options", f"BEGIN options\n  {option}")
    outputs = {"down": {"kind": "flow", "layers": [1], "to": {"layers": [2]}}}
    quantity = {"kind": "travel_time", "cells": [[1, 3, 3]], "porosity": 0.2}
    data = "name,value,std\ndown,0,1\n"
    plain, model = (
        load(data, folder=name, **SIX, **K, outputs=outputs, quantity=quantity) for name in ("plain", "model")
    )
    assert model.forward(ROW).values == plain.forward(ROW).values != 0
    assert np.inf > model.quantity(ROW).values == plain.quantity(ROW).values
    assert model.description.crs == read_crs([option.encode()])


@pytest.mark.parametrize("has_name", [True, False])
def test_a_package_of_grid_arrays_can_be_uncertain_and_gauged(tmp_path, load, has_name):
    sites.needs(6, 7)
    for name, factor in (("model", 1.0), ("direct", 3.0)):
        flow = catchment.six(tmp_path / name, lambda _, value, *place: value)
        flow.remove_package("riv")
        catchment.grid_arrays(flow, factor)
        flow.simulation.write_simulation(silent=True)
    if not has_name:
        sites.change(tmp_path / "model/m.nam", "canal", "")
    keys = {"declared": ONE, "uncertain": entry("riv cond", parameter="p"), **SIX}
    np.testing.assert_allclose(
        load(table(), **keys).forward(np.array([[3.0]])).values[0], direct(tmp_path / "direct")
    )
    outputs = {"gain": {"kind": "outflow", "package": "riv", "cells": [[1, 3, 5]]}}
    model = load("name,value,std\ngain,0,1\n", outputs=outputs, **keys)
    wanted = catchment.outflows(tmp_path / "direct", "RIV")[-1, 0, 2, 4]
    assert model.forward(np.array([[3.0]])).values[0] == pytest.approx([wanted]) and wanted != 0
    assert model.placement.untouched == pytest.approx(model.forward(np.ones((1, 1))).values[0])


def test_grid_arrays_that_move_must_all_be_given_again(tmp_path, load):
    sites.needs(6, 7)
    flow = catchment.six(tmp_path / "model")
    catchment.grid_arrays(flow)
    flow.simulation.write_simulation(silent=True)
    path = tmp_path / "model/m.rivg"
    path.write_text(re.sub(r"(?s)(BEGIN period  2.*)  rbot.*(END period)", r"\1\2", path.read_text()))
    with pytest.raises(InputError, match="in other cells than the last, but does not give RBOT again"):
        load(table(), declared=ONE, **SIX, uncertain=entry("canal cond", parameter="p"))


def test_too_many_cells_in_all_are_refused_before_their_arrays_are_read(tmp_path, load):
    simulation = sites._simulation(tmp_path / "model")
    for name in "ab":
        flow = flopy.mf6.ModflowGwf(simulation, modelname=name)
        sites._solver(simulation, flow)
        flopy.mf6.ModflowGwfdis(flow, nrow=2, ncol=2)
        flopy.mf6.ModflowGwfic(flow)
    simulation.write_simulation(silent=True)
    sites.change(tmp_path / "model/b.dis", "NROW  2", "NROW  9999999")
    sites.change(tmp_path / "model/b.dis", "CONSTANT", "unread")
    with pytest.raises(InputError, match=r"b.dis, line \d+: .* between 1 and 19,999,996 cells"):
        load(table(), **SIX, **K)
