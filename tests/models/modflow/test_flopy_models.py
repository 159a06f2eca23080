"""The product on an untouched folder and a field, against a model that FloPy writes with that field in it."""

import logging
import math

import numpy as np
import pytest
from models.modflow import sites
from models.modflow.sites import FIELD, SHAPE, WELL

from postrisk_mpi.errors import InputError
from postrisk_mpi.models import runner
from postrisk_mpi.models.base import Exportable, Plume

pytestmark = [pytest.mark.modflow, pytest.mark.versions]

ROW = FIELD.reshape(1, -1)
ALL = {"array": "k", "apply": "multiply"}
LOWEST = {"kind": "lowest_head", "cells": [[3, 3, 6], [1, 2, 2]]}
PEAK = {"kind": "peak_concentration", "cells": [[3, 3, 6], [2, 3, 6]]}
ARRIVAL = {"kind": "breakthrough_time", "cells": [[3, 3, 6], [2, 3, 6]], "detection_limit": 2.0}
CLASSIC = {"flow": "m.nam", "program": "mfnwt"}
HEADS = """name,kind,layer,row,column,time,value,std
end,head,3,3,6,,0,1
steady,head,1,4,3,50,0,1
between,HEAD,2,3,5,400,0,1
fall,drawdown,3,3,6,800,0,1
"""


def heads_wanted(times, heads):
    between = np.interp(400, times, heads[:, 1, 2, 4])
    return [heads[-1][WELL], heads[0, 0, 3, 2], between, heads[0][WELL] - heads[-1][WELL]]


def arrival(times, values, level):
    series = [np.append(0, values[:, layer, 2, 5]) for layer in (1, 2)]
    return min(
        np.interp(level, np.maximum.accumulate(one), np.append(0, times), right=math.inf) for one in series
    )


@pytest.fixture
def started(monkeypatch):
    """The names of the programs that are run."""
    names, run = [], runner.run
    monkeypatch.setattr(runner, "run", lambda argv, *a, **k: names.append(argv[0].name) or run(argv, *a, **k))
    return names


@pytest.mark.parametrize(
    "options",
    [
        {"package": "lpf"},
        {"package": "lpf", "free": False},
        {"package": "lpf", "external": True},
        {"package": "lpf", "external": True, "free": False},
        {"package": "lpf", "laywet": [1, 0, 0]},
        {"package": "upw"},
        {"package": "bcf"},
        {"package": "bcf", "free": False},
    ],
    ids=str,
)
def test_heads_of_modflow_2005_and_nwt(tmp_path, load, options):
    sites.classic(tmp_path / "model", **options)
    sites.classic(tmp_path / "direct", factor=np.exp(FIELD), **options)
    sites.run("mfnwt", tmp_path / "direct", "m.nam")
    times, heads = sites.saved(tmp_path / "direct/m.hds")
    before = sites.contents(tmp_path / "model")
    uncertain = {"array": "horizontal", "apply": "multiply"}
    model = load(HEADS, **CLASSIC, uncertain=uncertain, quantity=LOWEST, drawdown_from=200)
    np.testing.assert_allclose(model.forward(ROW).values[0], heads_wanted(times, heads), atol=2e-5)
    assert model.quantity(ROW).values[0] == pytest.approx(heads[:, 2, 2, 5].min(), abs=2e-5)
    assert abs(model.forward(0 * ROW).values[0, 0] - heads[-1][WELL]) > 0.01
    assert sites.contents(tmp_path / "model") == before
    assert {path.resolve() for path in load.context.inputs} == set(before)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"layered": True, "k33": 0.3},
        {"external": "text", "k22": 0.5, "k22overk": True, "k33": 0.1, "k33overk": True},
        {"external": "binary", "newton": True},
        {"external": "binary", "layered": True},
    ],
    ids=str,
)
def test_heads_of_modflow_6(tmp_path, load, options):
    factor = np.exp(FIELD)
    factor[1] = 1
    sites.six(tmp_path / "model", **options)
    sites.six(tmp_path / "direct", factor=factor, **{**options, "external": None})
    sites.run("mf6", tmp_path / "direct")
    times, heads = sites.saved(tmp_path / "direct/m.hds")
    quantity = {"kind": "largest_drawdown", "blocks": [{"layers": [1, 3], "rows": [1, 5], "columns": [2, 7]}]}
    model = load(
        HEADS, flow="mfsim.nam", uncertain=ALL | {"layers": [1, 3]}, quantity=quantity, drawdown_from=200
    )
    row = FIELD[[0, 2]].reshape(1, -1)
    np.testing.assert_allclose(model.forward(row).values[0], heads_wanted(times, heads), atol=1e-6)
    assert model.quantity(row).values[0] == pytest.approx((heads[0] - heads).max(), abs=1e-6)
    assert {path.resolve() for path in load.context.inputs} == set(sites.contents(tmp_path / "model"))


def test_grid_has_the_uncertain_layers_and_true_centres(tmp_path, load):
    sites.classic(tmp_path / "model")
    grid = load(**CLASSIC, uncertain=ALL | {"layers": [2, 3]}).grid
    assert (grid.shape, grid.layers, grid.units) == ((2, 5, 8), (2, 3), "m")
    np.testing.assert_allclose(grid.centres[0], [14.5, 5.0])  # layer 2 lies below a confining bed
    np.testing.assert_allclose(grid.centres[1], [150, 110, 85, 60, 22.5])
    np.testing.assert_allclose(grid.centres[2], [20, 55, 80, 100, 122.5, 152.5, 195, 250])
    np.testing.assert_array_equal(grid.active, sites.ACTIVE[1:])


@pytest.mark.parametrize("source", ["modflow 6", "name file", "case"])
def test_map_coordinates_find_the_cell(tmp_path, load, source):
    if source == "modflow 6":
        sites.six(tmp_path / "model")
        keys = {"flow": "mfsim.nam"}
    elif source == "name file":
        sites.classic(tmp_path / "model", position={"xll": 1000.0, "yll": 2000.0, "rotation": 30.0})
        keys = CLASSIC
    else:
        sites.classic(tmp_path / "model")
        keys = CLASSIC | {"origin": [1000, 2000], "rotation": 30}
    point = 1000 + 2000j + (168 + 77j) * np.exp(1j * math.radians(30))  # near a corner of the well's cell
    data = f"layer,row,column,x,y,value,std\n3,,,{point.real},{point.imag},0,1\n3,3,6,,,0,1\n3,3,7,,,0,1\n"
    by_map, by_cell, beside = load(data, **keys, uncertain=ALL).forward(ROW).values[0]
    assert by_map == by_cell != beside


def test_replacing_sets_the_exponential_and_other_arrays_can_follow(tmp_path, load):
    sites.classic(tmp_path / "model")
    vertical = np.exp(FIELD)
    vertical[2] = 1  # a ratio there, which follows by itself
    sites.classic(tmp_path / "direct", factor=np.exp(FIELD), vertical=vertical)
    sites.run("mfnwt", tmp_path / "direct", "m.nam")
    model = load(
        HEADS, **CLASSIC, uncertain={"array": "hk", "apply": "replace", "also": ["vka"]}, drawdown_from=200
    )
    found = model.forward((FIELD + np.log(sites.K)).reshape(1, -1)).values[0]
    np.testing.assert_allclose(found, heads_wanted(*sites.saved(tmp_path / "direct/m.hds")), atol=2e-5)


def test_k22_of_its_own_follows_on_request_and_warns_otherwise(tmp_path, load, caplog):
    arrays = {"k22": sites.K / 2, "k33": np.full(SHAPE, 0.3)}
    sites.six(tmp_path / "model", **arrays)
    sites.six(tmp_path / "direct", factor=np.exp(FIELD), others=np.exp(FIELD), **arrays)
    sites.run("mf6", tmp_path / "direct")
    with caplog.at_level(logging.WARNING):
        model = load(HEADS, flow="mfsim.nam", uncertain=ALL | {"also": ["k22", "k33"]}, drawdown_from=200)
        assert not caplog.text
        load(flow="mfsim.nam", uncertain=ALL)
    assert "K22 as an array of its own" in caplog.text
    wanted = heads_wanted(*sites.saved(tmp_path / "direct/m.hds"))
    np.testing.assert_allclose(model.forward(ROW).values[0], wanted, atol=1e-6)


def test_drawdown_counts_from_initial_heads_or_from_ddreference(tmp_path, load, caplog):
    sites.classic(tmp_path / "model")
    data = "kind,layer,row,column,time,value,std\nhead,3,3,6,,0,1\nhead,3,3,6,200,0,1\ndrawdown,3,3,6,,0,1\n"
    end, steady, fall = load(data, **CLASSIC, uncertain=ALL).forward(ROW).values[0]
    assert fall == pytest.approx(np.linspace(28, 26, 8)[5] - end, abs=1e-5)
    assert "drawdown_from = 200" in caplog.text
    sites.change(tmp_path / "model/m.oc", "period 1 step 1", "period 1 step 1 ddreference")
    assert load(data, **CLASSIC, uncertain=ALL).forward(ROW).values[0, 2] == steady - end


@pytest.mark.parametrize(
    "options", [{}, {"species": 2}, {"MFStyleArr": True, "DRYCell": True}, {"cinact": 0.0}], ids=str
)
def test_mt3d(tmp_path, load, started, options):
    package, species = "upw" if "DRYCell" in options else "lpf", options.get("species", 1)
    sites.classic(tmp_path / "model", package, transport=dict(options))
    sites.classic(tmp_path / "direct", package, factor=np.exp(FIELD), transport=dict(options))
    sites.run("mfnwt", tmp_path / "direct", "m.nam")
    sites.run("mt3dusgs", tmp_path / "direct", "t.nam")
    times, values = sites.saved(tmp_path / f"direct/MT3D00{species}.UCN")
    keys = CLASSIC | {"transport": "t.nam", "uncertain": ALL, "species": species}
    data = "kind,layer,row,column,time,value,std\nconcentration,1,3,4,333,0,1\nconcentration,2,3,5,,0,1\n"
    model = load(data, **keys, quantity=PEAK)
    started.clear()
    wanted = [np.interp(333, times, values[:, 0, 2, 3]), values[-1, 1, 2, 4]]
    np.testing.assert_allclose(model.forward(ROW).values[0], wanted, rtol=2e-4)
    assert model.quantity(ROW).values[0] == pytest.approx(values[:, 1:, 2, 5].max(), rel=2e-4)
    assert started == ["mfnwt", "mt3dusgs"]
    found = load(**keys, quantity=ARRIVAL).quantity(ROW).values[0]
    assert found == pytest.approx(arrival(times, values, 2.0), rel=2e-4)
    assert 50 < found < 790


@pytest.mark.parametrize(
    ("gwt", "name"), [("same", None), ("same", "t.nam"), ("second", "../transport/mfsim.nam")]
)
def test_transport_of_modflow_6(tmp_path, load, started, gwt, name):
    sites.six(tmp_path / "model", gwt=gwt)
    sites.six(tmp_path / "direct/flow", factor=np.exp(FIELD), gwt=gwt)
    sites.run("mf6", tmp_path / "direct/flow")
    if name == "t.nam":
        next((tmp_path / "model").glob("*.gwfgwt")).unlink()
    if gwt == "second":
        sites.run("mf6", tmp_path / "direct/transport")
        sites.run("mf6", tmp_path / "model")  # leaves flows that must not be used
    times, values = sites.saved(next((tmp_path / "direct").glob("*/t.ucn")), "concentration")
    model = load(HEADS, flow="mfsim.nam", transport=name, uncertain=ALL, quantity=ARRIVAL, drawdown_from=200)
    started.clear()
    heads = sites.saved(tmp_path / "direct/flow/m.hds")
    np.testing.assert_allclose(model.forward(ROW).values[0], heads_wanted(*heads), atol=1e-6)
    assert model.quantity(ROW).values[0] == pytest.approx(arrival(times, values, 2.0), rel=1e-6)
    assert len(started) == (1 if gwt == "same" else 2)
    wanted = np.where(sites.ACTIVE[0], values[-1].max(axis=0), np.nan)
    np.testing.assert_allclose(model.plume(ROW[0], 800.0), wanted, rtol=1e-5, atol=1e-9)

    model.export(ROW[0], tmp_path / "export")
    sites.run("mf6", tmp_path / "export")
    if gwt == "second":
        sites.run("mf6", tmp_path / "export/transport")
    exported = sites.saved(next((tmp_path / "export").rglob("t.ucn")), "concentration")[1]
    np.testing.assert_allclose(exported, values, rtol=1e-5, atol=1e-9)


def test_a_breakthrough_does_not_depend_on_the_limit_and_stops_the_run(tmp_path, load):
    sites.classic(tmp_path / "model", transport={"dt0": 0.2, "mxstrn": 5000})
    sites.change(tmp_path / "model/t.btn", "\n        -1\n", "\n         0\n")
    model = load(**CLASSIC, transport="t.nam", uncertain=ALL, quantity=ARRIVAL)
    time = model.quantity(ROW).values[0]
    assert [model.quantity(ROW, limit).values[0] for limit in (time, time + 1, 1e9)] == [time] * 3
    assert [model.quantity(ROW, limit).values[0] for limit in (np.nextafter(time, 0), 10.0)] == [math.inf] * 2
    steps = next((tmp_path / "scratch").rglob("postrisk.obs")).read_text().count("\n")
    assert 50 < steps < 3900  # of 4,000


def test_plume_and_export_with_mt3d(tmp_path, load):
    sites.classic(tmp_path / "model", transport={})
    model = load(**CLASSIC, transport="t.nam", uncertain=ALL, quantity=ARRIVAL)
    assert isinstance(model, Plume) and isinstance(model, Exportable)
    model.export(ROW[0], tmp_path / "export")
    sites.run("mfnwt", tmp_path / "export", "m.nam")
    sites.run("mt3dusgs", tmp_path / "export", "t.nam")
    times, values = sites.saved(tmp_path / "export/MT3D001.UCN")
    assert model.quantity(ROW).values[0] == pytest.approx(arrival(times, values, 2.0), rel=2e-4)
    for name in ("m.wel", "m.oc", "m.pcg", "t.btn", "t.ssm"):
        assert (tmp_path / "export" / name).read_text() == (tmp_path / "model" / name).read_text()
    highest = np.where(sites.ACTIVE[0], values.max(axis=1), np.nan)
    np.testing.assert_allclose(model.plume(ROW[0], times[9]), highest[9], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(model.plume(ROW[0], 1e9), highest[-1], rtol=1e-5)
    at_arrival = np.interp(arrival(times, values, 2.0), times, highest[:, 2, 5])
    assert model.plume(ROW[0], None)[2, 5] == pytest.approx(at_arrival, rel=0.02)
    with pytest.raises(InputError, match="not empty"):
        model.export(ROW[0], tmp_path / "model")


def test_the_forecast_can_be_another_folder(tmp_path, load):
    sites.classic(tmp_path / "model")
    sites.six(tmp_path / "future", rate=-300.0)
    sites.six(tmp_path / "direct", factor=np.exp(FIELD), rate=-300.0)
    sites.run("mf6", tmp_path / "direct")
    keys = {"flow": "m.nam", "uncertain": ALL, "quantity": LOWEST, "drawdown_from": 200}
    model = load(HEADS, **keys, forecast={"folder": "future", "flow": "mfsim.nam"})
    assert {path.parent.name for path in load.context.inputs} == {"model"}
    assert {path.parent.name for path in load.context.forecast_inputs} == {"future"}
    np.testing.assert_array_equal(model.forward(ROW).values, load(HEADS, **keys).forward(ROW).values)
    wanted = sites.saved(tmp_path / "direct/m.hds")[1][:, 2, 2, 5].min()
    assert model.quantity(ROW).values[0] == pytest.approx(wanted, abs=1e-6)
    assert model.plume(ROW[0], None) is None


@pytest.mark.parametrize("kind", ["mt3d", "gwt"])
def test_models_saved_on_windows(tmp_path, load, kind):
    if kind == "mt3d":
        sites.classic(tmp_path / "site/model", external=True, transport={})
        keys = CLASSIC | {"transport": "t.nam"}
    else:
        sites.six(tmp_path / "site/model", gwt="second", external="binary")
        keys = {"flow": "mfsim.nam", "transport": r"..\transport\mfsim.nam"}
    keys |= {"folder": "site/model", "uncertain": ALL, "quantity": PEAK}
    wanted = load(**keys).quantity(ROW).values
    sites.as_on_windows(tmp_path / "site")
    assert b".\\m.dis" in (tmp_path / "site/MODEL/M.NAM").read_bytes()
    assert load(**keys).quantity(ROW).values == wanted > 0


def test_modflow_6_that_chooses_its_own_steps(tmp_path, load):
    for name, factor in (("model", 1.0), ("direct", np.exp(FIELD))):
        sites.six(tmp_path / name, factor=factor)
        sites.change(tmp_path / name / "sim.tdis", "END options", "  ATS6 FILEIN m.ats\nEND options")
        (tmp_path / name / "m.ats").write_text(
            "BEGIN DIMENSIONS\nMAXATS 1\nEND DIMENSIONS\nBEGIN PERIODDATA\n2 5 1 150 2 2\nEND PERIODDATA\n"
        )
    sites.run("mf6", tmp_path / "direct")
    times, heads = sites.saved(tmp_path / "direct/m.hds")
    assert len(times) > 5
    model = load(HEADS, flow="mfsim.nam", uncertain=ALL, drawdown_from=200)
    np.testing.assert_allclose(model.forward(ROW).values[0], heads_wanted(times, heads), atol=1e-6)
