"""The ways in which the programs give a wrong answer, or none, with exit status 0; and bad cases."""

import math
import re

import flopy
import numpy as np
import pytest
from models.modflow import sites
from models.modflow.sites import FIELD, SHAPE

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.quantities import Quantity
from postrisk_mpi.models.modflow.series import Series

pytestmark = pytest.mark.modflow

ROW = FIELD.reshape(1, -1)
ALL = {"array": "k", "apply": "multiply"}
PEAK = {"kind": "peak_concentration", "cells": [[3, 3, 6]]}
FLOW = {"flow": "m.nam", "program": "mfnwt", "uncertain": ALL}
BOTH = FLOW | {"transport": "t.nam", "quantity": PEAK}
ABOVE_WELL = [[1, 3, 6]]
TIGHT = np.full((1, math.prod(SHAPE)), -3.5)  # the well then drains the cell above it


@pytest.mark.parametrize(
    "options",
    [
        {"hdry": 777.77},
        {"hdry": 25.0},
        {"hdry": -1.0, "hnoflo": 0.0},
        {"package": "upw", "iphdry": 0},
        {"package": "upw", "iphdry": 1, "hdry": 25.0},
        {"newton": False},
        {"newton": True},
    ],
    ids=str,
)
def test_a_dry_cell_is_no_number_and_not_safe(tmp_path, load, options):
    six = "newton" in options
    (sites.six if six else sites.classic)(tmp_path / "model", **options)
    keys = {"flow": "mfsim.nam" if six else "m.nam", "uncertain": ALL, "drawdown_from": 200}
    data = "layer,row,column,value,std\n1,3,6,0,1\n"
    model = load(data, **keys, quantity={"kind": "lowest_head", "cells": ABOVE_WELL})
    runs = model.forward(np.vstack([0 * TIGHT, TIGHT]))
    assert 20 < runs.values[0, 0] < 28 and np.isnan(runs.values[1, 0])
    assert runs.causes == ("observed cell is dry",)
    assert model.quantity(TIGHT).values[0] == -math.inf
    if six:
        model = load(**keys, quantity={"kind": "largest_drawdown", "cells": ABOVE_WELL})
        assert model.quantity(TIGHT).values[0] == math.inf


def test_a_head_that_equals_the_markers_is_a_head_where_no_cell_can_be_dry(tmp_path, load):
    sites.classic(tmp_path / "model", hdry=26.0, hnoflo=26.0)
    runs = load("layer,row,column,value,std\n1,3,8,0,1\n3,3,8,0,1\n", **FLOW).forward(ROW)
    np.testing.assert_array_equal(runs.values, [[26.0, 26.0]])


@pytest.mark.parametrize("marker", [0.0, 999.99])
def test_a_dry_receptor_fails_the_run_unless_another_cell_has_water(tmp_path, load, marker):
    sites.classic(tmp_path / "model", transport={"cinact": marker})
    runs = load(**BOTH | {"quantity": PEAK | {"cells": ABOVE_WELL}}).quantity(TIGHT)
    assert np.isnan(runs.values[0]) and runs.causes == ("receptor is dry",)
    assert (
        0
        < load(**BOTH | {"quantity": PEAK | {"cells": [*ABOVE_WELL, [2, 3, 4]]}}).quantity(TIGHT).values[0]
        < 100
    )


def test_a_breakthrough_before_the_receptor_dries_counts():
    cells, nan = np.array([0]), np.nan
    series = Series(
        cells, np.array([1.0, 2, 3]), np.array([[1.0], [3], [nan]]), np.zeros(1), np.zeros(3, bool)
    )
    assert Quantity("first", "concentration", cells, 2.0).breakthrough(series) == 1.5
    assert Quantity("first", "concentration", cells, 0.25).breakthrough(series) == 0.25
    assert Quantity("first", "concentration", cells, 5.0).breakthrough(series, limit=2.0) == math.inf
    with pytest.raises(RunFailed, match="dry"):
        Quantity("first", "concentration", cells, 5.0).breakthrough(series)


def test_a_failed_run_leaves_nothing_behind_and_takes_nothing_from_the_last(tmp_path, load):
    sites.classic(tmp_path / "model", transport={})
    (tmp_path / "model/m.pcg").write_text("25 4 1\n1e-5 1e-2 1 2 0 3 1\n")
    model = load(**BOTH)
    wild = 20 * ROW
    runs = model.quantity(np.vstack([ROW, wild, ROW]))
    assert runs.causes == ("MODFLOW did not converge",)
    assert np.isnan(runs.values[1]) and runs.values[0] == runs.values[2]
    kept = {path.name for path in (tmp_path / "failed/1/model").iterdir()}
    assert "m.list" in kept and "postrisk.obs" not in kept


@pytest.mark.parametrize("value", [np.nan, np.inf, -200.0, 88.0])
def test_a_field_out_of_range_fails_unless_the_cell_is_inactive(tmp_path, load, value):
    sites.classic(tmp_path / "model", package="upw")
    model = load(**FLOW, quantity={"kind": "lowest_head", "cells": [[3, 3, 6]]})
    fields = np.stack([FIELD] * 3)
    fields[0, 1, 2, 2] = fields[1, 1, 0, 3] = value
    runs = model.quantity(fields.reshape(3, -1))
    assert runs.causes == ("field out of range",) and runs.values[1] == runs.values[2]


def test_modflow_6_that_continues_after_failing_has_failed(tmp_path, load):
    sites.six(tmp_path / "model")
    sites.change(tmp_path / "model/mfsim.nam", "BEGIN options", "BEGIN options\n  CONTINUE")
    sites.change(tmp_path / "model/m.ims", "OUTER_MAXIMUM  200", "OUTER_MAXIMUM  8")
    model = load(flow="mfsim.nam", uncertain=ALL, quantity={"kind": "lowest_head", "cells": [[3, 3, 6]]})
    assert model.quantity(ROW - 2.5).causes == ("MODFLOW 6 did not converge",)


def test_the_cap_on_transport_steps_does_not_stop_a_fast_field(tmp_path, load):
    sites.classic(tmp_path / "model", transport={"mxstrn": 100})
    sites.classic(tmp_path / "direct", factor=math.exp(3), transport={})
    sites.run("mfnwt", tmp_path / "direct", "m.nam")
    sites.run("mt3dusgs", tmp_path / "direct", "t.nam")
    times, values = sites.saved(tmp_path / "direct/MT3D001.UCN")
    assert (times <= 200).sum() > 100
    assert load(**BOTH).quantity(0 * ROW + 3).values[0] == pytest.approx(values[:, 2, 2, 5].max(), rel=2e-4)


@pytest.mark.parametrize("quantity", [PEAK, PEAK | {"kind": "breakthrough_time", "detection_limit": 150}])
def test_transport_that_does_not_converge_has_failed(tmp_path, load, quantity):
    sites.classic(tmp_path / "model", transport={"dt0": 200.0})
    sites.change(tmp_path / "model/t.adv", "        -1", "         0")
    (tmp_path / "model/t.gcg").write_text("1 9 3 0\n1 1e-7 0\n")
    assert load(**BOTH | {"quantity": quantity}).quantity(3 * ROW + 5).causes == (
        "MT3D-USGS did not converge",
    )


def test_the_end_of_the_run_is_its_last_step_also_where_periods_have_no_length():
    cells = np.array([0])
    series = Series(cells, np.zeros(2), np.array([[1.0], [2.0]]), np.zeros(1), np.ones(2, bool))
    np.testing.assert_array_equal(series.at(np.array([0.0, math.inf]), np.array([0, 0])), [1, 2])


def test_the_time_limit_fails_a_run(tmp_path, load):
    sites.classic(tmp_path / "model", transport={})
    runs = load(**BOTH, time_limit=2).quantity(0 * ROW + 12)
    assert runs.causes == ("time limit",)


@pytest.mark.parametrize("count", [16, 17, 33])
def test_observation_files_that_wrap(tmp_path, load, count):
    sites.classic(tmp_path / "model", transport={})
    sites.run("mfnwt", tmp_path / "model", "m.nam")
    sites.run("mt3dusgs", tmp_path / "model", "t.nam")
    cells = np.argwhere(sites.ACTIVE)[40 : 40 + count]
    data = "kind,layer,row,column,value,std\n" + "".join(
        f"concentration,{k},{i},{j},0,1\n" for k, i, j in cells + 1
    )
    wanted = sites.saved(tmp_path / "model/MT3D001.UCN")[1][-1][tuple(cells.T)]
    found = load(data, **FLOW, transport="t.nam").forward(0 * ROW).values[0]
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize(
    "change", ["no LMT", "default name", "old copy", "open unit", "formatted", "blocks and zones"]
)
def test_transport_gets_the_flows_of_this_run(tmp_path, load, change):
    folder = tmp_path / "model"
    sites.classic(folder, transport={})
    wanted = load(**BOTH).quantity(ROW).values[0]
    sites.run("mfnwt", folder, "m.nam")
    if change in ("no LMT", "formatted"):
        sites.change(folder / "m.nam", "LMT6", "# LMT6")
    if change == "formatted":
        sites.change(folder / "t.nam", "m.ftl", "m.ftl FREE")
    if change == "default name":
        sites.change(folder / "m.lmt6", "OUTPUT_FILE_NAME", "# OUTPUT_FILE_NAME")
    if change == "open unit":
        sites.change(folder / "m.nam", "LMT6", "DATA(BINARY) 54 other.ftl\nLMT6")
    if change == "old copy":
        (folder / "m.ftl").rename(folder / "copy.ftl")
        sites.change(folder / "t.nam", "m.ftl", "copy.ftl")
    if change == "blocks and zones":
        ways = iter(
            [
                f"{101:10}{0.5:10}\n2\n1 5 1 8 9.0\n1 5 1 8 0.2\n",
                f"{102:10}{0:10}{'(8I1)':20}\n2\n0.5 0.1\n" + "22222222\n" * 5,
                f"{103:10}{1:10}\n40*0.1\n",
            ]
        )
        text, count = re.subn(r".*#prsity.*\n", lambda _: next(ways), (folder / "t.btn").read_text())
        assert count == 3
        (folder / "t.btn").write_text(text.replace("(8I1)", "(8F1.0)"))
    assert load(**BOTH).quantity(ROW).values[0] == pytest.approx(wanted, rel=1e-4)
    assert not any(path.suffix == ".ftl" for path in load.context.inputs)


def test_observation_points_beyond_column_999(tmp_path, load):
    """Their numbers run together in the header of MT3D's observation file."""
    flow = flopy.modflow.Modflow("m", exe_name=None, model_ws=tmp_path / "model")
    flopy.modflow.ModflowDis(flow, 1, 1, 1001)
    bound = np.full((1, 1, 1001), -1)
    bound[..., 1] = 1  # with some flow, far from the observed cells
    flopy.modflow.ModflowBas(flow, ibound=bound, strt=np.where(np.arange(1001) == 0, 2.0, 1.0)[None, None])
    flopy.modflow.ModflowLpf(flow)
    flopy.modflow.ModflowPcg(flow)
    flow.write_input()
    model = flopy.mt3d.Mt3dms("t", exe_name=None, modflowmodel=flow, model_ws=tmp_path / "model")
    flopy.mt3d.Mt3dBtn(model, sconc=np.arange(1.0, 1002).reshape(1, 1, -1))
    flopy.mt3d.Mt3dAdv(model, mixelm=0)
    flopy.mt3d.Mt3dSsm(model, mxss=2000)
    flopy.mt3d.Mt3dGcg(model)
    model.write_input()
    data = "kind,row,column,value,std\nconcentration,1,999,0,1\nconcentration,1,1000,0,1\n"
    found = load(data, **FLOW, transport="t.nam").forward(np.zeros((1, 1001))).values
    np.testing.assert_array_equal(found, [[999, 1000]])


def test_a_package_that_flopy_cannot_load_is_kept_with_the_files_it_names(tmp_path, load):
    folder = tmp_path / "model"
    sites.classic(folder, transport={})
    without = load(**BOTH).quantity(0 * ROW).values[0]
    (folder / "t.hss").write_text("1 10 10 NoRunHSSM\n1 1 1\n1\nsources\\leak.dat 77\n3 3 5 1 leak\n")
    (folder / "Sources").mkdir()
    (folder / "Sources/LEAK.DAT").write_text("0 1 5000\n800 1 5000\n")
    sites.change(folder / "t.nam", "GCG", "HSS 13 t.hss\nGCG")
    assert load(**BOTH).quantity(0 * ROW).values[0] > without + 5
    assert folder / "Sources/LEAK.DAT" in load.context.forecast_inputs


def test_a_period_length_that_overflows_its_columns_is_refused(tmp_path, load):
    sites.classic(tmp_path / "model", transport={"perlen": [7313242.0, 600.0]})
    with pytest.raises(
        InputError, match=r"t.btn, line \d+: PERLEN 7.31324E\+06 is longer than its ten columns"
    ):
        load(**BOTH)


def test_flows_from_a_file_that_the_flow_model_does_not_write_are_refused(tmp_path, load):
    sites.six(tmp_path / "model", gwt="second")
    sites.run("mf6", tmp_path / "model")
    (tmp_path / "model/m.cbc").rename(tmp_path / "transport/old.cbc")
    sites.change(tmp_path / "transport/t.fmi", "../model/m.cbc", "old.cbc")
    with pytest.raises(InputError, match=r"t.fmi, line \d+: the flow model writes no file old.cbc"):
        load(flow="mfsim.nam", transport="../transport", uncertain=ALL, quantity=PEAK)


HEADER = "kind,layer,row,column,time,value,std\n"
BAD = {
    "model.folder: there is no folder": {"folder": "nowhere"},
    "model.flow: there is no name file x.nam .* are m.nam, t.nam": {"flow": "x.nam"},
    "belongs under `transport`": {"flow": "t.nam"},
    "model.program: mf6 cannot run m.nam": {"program": "mf6"},
    "model.transport: missing, but peak_concentration needs it": {"transport": None},
    "is not a name file of MT3D": {"transport": "m.nam"},
    "model.quantity: missing": {"quantity": None, "thresholds": (1.0,)},
    "time 801 lies past the end": {
        "quantity": PEAK | {"kind": "breakthrough_time", "detection_limit": 1},
        "thresholds": (801.0,),
    },
    "has 1 species": {"species": 2},
    "layer 1 a conductivity, not a transmissivity": {"uncertain": ALL | {"array": "tran"}},
    "there is no layer 4": {"uncertain": ALL | {"layers": [4]}},
    "has no array k22": {"uncertain": ALL | {"also": ["k22"]}},
    r"\[1, 6, 1\] is outside the grid of 3 x 5 x 8": {"quantity": PEAK | {"cells": [[1, 6, 1]]}},
    r"\[1, 1, 4\] is inactive": {"quantity": PEAK | {"cells": [[1, 1, 4]]}},
    "all cells of block 1 are inactive": {
        "quantity": PEAK | {"blocks": [{"layers": [1, 3], "rows": [1, 1], "columns": [4, 5]}]}
    },
    "drawdown_from: 900 is after": {"drawdown_from": 900, "data": f"{HEADER}drawdown,1,2,2,,0,1"},
    "data.csv, line 2: there is no kind 'flux'": {"data": f"{HEADER}flux,1,2,2,,0,1"},
    "data.csv, line 2: time 801 is outside the run": {"data": f"{HEADER}head,1,2,2,801,0,1"},
    "data.csv, line 2: .* is inactive": {"data": f"{HEADER}head,1,1,4,,0,1"},
    "line 3: there is no kind 'pumped'": {
        "data": HEADER.replace("kind", "type") + "drawdown,1,2,2,,0,1\npumped,1,2,2,,0,1"
    },
    "only one species": {"data": f"species,{HEADER}2,concentration,1,2,2,,0,1"},
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    sites.classic(folder, transport={})
    return str(folder)


@pytest.mark.parametrize("message", BAD)
def test_bad_cases(load, site, message):
    with pytest.raises(InputError, match=message):
        load(**BOTH | {"folder": site} | BAD[message])


def test_scalars_after_the_field_are_refused(load, site):
    with pytest.raises(InputError, match="120 values of fields and 0 scalar parameters"):
        load(**BOTH, folder=site).quantity(np.zeros((1, 121)))
