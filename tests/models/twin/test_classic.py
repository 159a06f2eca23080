"""The twin of MODFLOW-2005 and NWT against the executables."""

import flopy
import numpy as np
import pytest
from models.modflow import catchment, sites
from models.modflow.conftest import load  # noqa: F401
from models.modflow.sites import FIELD
from models.modflow.test_inputs import FLOW, entry, table

from postrisk_mpi.case.context import Declared

pytestmark = pytest.mark.modflow

ROW = FIELD.reshape(1, -1)
PACKAGES = ("riv", "ghb", "drn", "wel", "rch", "evt", "chd", "sfr")


def assert_agrees(model, row, tolerance):
    runs = model.forward(row)
    assert not runs.causes
    np.testing.assert_allclose(model.twin().run(row, False).predictions, runs.values, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"free": False, "external": True},
        {"constantcv": True},
        {"storagecoefficient": True},
        {"package": "upw"},
        {"package": "bcf"},
    ],
    ids=str,
)
def test_heads_with_confining_beds_and_anisotropy(tmp_path, load, options):  # noqa: F811
    sites.classic(tmp_path / "model", **options)
    model = load(table(), flow="m.nam", uncertain=entry("horizontal"))
    assert_agrees(model, ROW, 2e-5)


@pytest.mark.parametrize("options", [{}, {"free": False}, {"package": "upw", "reach_input": True}], ids=str)
def test_every_input_of_flow_reaches_the_heads(tmp_path, load, options):  # noqa: F811
    catchment.classic(tmp_path / "model", **options)
    uncertain, declared = [entry(name, parameter=name) for name in FLOW], Declared(False, scalars=tuple(FLOW))
    model = load(table(), flow="m.nam", uncertain=uncertain, declared=declared)
    assert_agrees(model, np.array([list(FLOW.values())]), 5e-5)


def test_the_flows_of_every_package(tmp_path, load):  # noqa: F811
    catchment.classic(tmp_path / "model")
    rows = [f"outflow,{package},,{time}" for package in PACKAGES for time in (100, 150, 600)]
    rows += [f"{kind},,{reach},600" for kind in ("streamflow", "stage") for reach in (2, 6)]
    data = "kind,package,reach,time,value,std\n" + "".join(f"{row},0,1\n" for row in rows)
    assert_agrees(load(data, flow="m.nam", uncertain=entry("k")), ROW, 5e-3)


def test_named_parameters_of_the_stresses(tmp_path, load):  # noqa: F811
    sites.classic(folder := tmp_path / "model")
    (folder / "m.rch").write_text(
        "PARAMETER 1\n3 0\nrain RCH 4e-4 1 INSTANCES 2\nwet\nNONE ALL\ndry\nhalf ALL\n"
        "1\nrain wet\n1\nrain dry\n"
    )
    (folder / "m.wel").write_text("PARAMETER 1 1\n2 0\ntown Q -60 1\n3 3 6 2.0\n0 0\n1 1\n2 2 3 25.0\ntown\n")
    (folder / "m.mlt").write_text("1\nhalf\nCONSTANT 0.5\n")
    (folder / "m.nam").write_text((folder / "m.nam").read_text() + "MULT 77 m.mlt\n")
    assert_agrees(load(table(), flow="m.nam", uncertain=entry("k")), ROW, 2e-5)


@pytest.mark.parametrize("averaging", [0, 1, 2])
def test_barriers_and_other_means(tmp_path, load, averaging):  # noqa: F811
    flow = catchment.classic(tmp_path / "model")
    flow.lpf.layavg = [0, averaging, averaging]
    walls = [[2, row, 3, row, 4, 0.01] for row in range(1, 5)] + [[1, 3, 2, 2, 2, 0.02]]
    flopy.modflow.ModflowHfb(flow, hfb_data=walls, nhfbnp=len(walls))
    flow.write_input()
    assert_agrees(load(table(), flow="m.nam", uncertain=entry("k")), ROW, 5e-5)


@pytest.mark.parametrize(("method", "tolerance"), [(0, 5e-5), (3, 1e-3)])
def test_a_diversion_and_other_channels(tmp_path, load, method, tolerance):  # noqa: F811
    flow = catchment.classic(tmp_path / "model")
    segments = flow.sfr.segment_data[0]
    given = {"outseg": 0, "iupseg": [0, 1], "iprior": [0, -2], "flow": [200.0, 0.6], "icalc": [1, method]}
    given |= {"depth1": 0.3, "depth2": 0.1, "cdpth": 0.01, "fdpth": 0.6, "awdth": 3.0, "runoff": 12.0}
    for name, values in given.items():
        segments[name] = values
    flow.write_input()
    assert_agrees(load(table(), flow="m.nam", uncertain=entry("k")), ROW, tolerance)


def test_a_package_that_the_twin_lacks_gets_the_flows_of_a_run(tmp_path, load):  # noqa: F811
    sites.classic(folder := tmp_path / "model")
    (folder / "m.drt").write_text("1 0 0 0\n1 0\n2 3 4 20.0 10.0\n-1 0\n")
    (folder / "m.nam").write_text((folder / "m.nam").read_text() + "DRT 77 m.drt\n")
    heading, *lines = table().splitlines()
    steady = "\n".join([f"{heading},time", *(f"{line},200" for line in lines)])
    model = load(steady, flow="m.nam", uncertain=entry("k"))
    assert any("DRT" in note for note in model.twin().approximations)
    assert_agrees(model, 0 * ROW, 5e-5)
