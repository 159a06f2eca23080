"""The twin of MODFLOW 6 against the executable: options, packages and grids, with gradients for each."""

import shutil

import flopy
import numpy as np
import pytest
import support
from flopy import mf6
from models.modflow import catchment, sites
from models.modflow.conftest import load  # noqa: F401
from models.modflow.sites import ACTIVE, FIELD, SHAPE
from models.twin.test_flow_outputs import K, assert_gradients, every_head
from scipy.spatial import Voronoi

from postrisk_mpi.case.context import Declared
from postrisk_mpi.models.modflow.reading import read_flow

pytestmark = pytest.mark.modflow

ROWS = np.array([FIELD.ravel(), -FIELD.ravel()])
LAYERS = np.arange(3)[:, None, None]


def npf(flow, **options):
    flow.remove_package("npf")
    mf6.ModflowGwfnpf(flow, **{"icelltype": [1, 0, 0], "k": sites.K, "k33": 0.3, **options})


def newton(flow):
    flow.name_file.newtonoptions = "NEWTON"


def storage(flow, **options):
    flow.remove_package("sto")
    mf6.ModflowGwfsto(
        flow, iconvert=1, ss=1e-3, sy=0.2, steady_state={0: True}, transient={1: True}, **options
    )


def uneven(flow):
    flow.dis.botm = np.array(sites.BOTTOMS)[:, None, None] + 2 * FIELD


def passing(flow):
    domain = ACTIVE.copy()
    domain[1, 3:, 2:5], domain[0, 0, 6], domain[1, 2, 7] = -1, 0, 0
    flow.dis.idomain = domain


def reduced_well(flow):
    mf6.ModflowGwfwel(
        flow, stress_period_data=[[(0, 3, 4), -300.0]], auto_flow_reduce=0.9, pname="w", filename="w"
    )


def multiplied(flow):
    options = {"auxiliary": ["share"], "auxmultname": "share"}
    mf6.ModflowGwfghb(
        flow, stress_period_data={0: [[(1, 2, 3), 25.0, 9.0, 0.4]], 2: []}, pname="g", filename="g", **options
    )
    mf6.ModflowGwfrcha(
        flow,
        recharge=1e-3,
        irch={0: np.ones(SHAPE[1:], int)},
        aux={0: [FIELD[0] + 2]},
        pname="ra",
        filename="ra",
        **options,
    )


def lists(flow):
    mf6.ModflowGwfrch(flow, stress_period_data=[[(0, 2, 4), 0.02]], pname="r", filename="r")
    rows = [[(0, 3, column), 29.0, 0.02, 1.0 + column, 0.3, 0.6, 0.7, 0.1] for column in range(1, 7)]
    mf6.ModflowGwfevt(flow, nseg=3, stress_period_data=rows, pname="e", filename="e")


def time_series(flow):
    series = {"timeseries": [(0.0, -20.0), (100.0, -90.0), (300.0, -10.0), (600.0, 0.0)], "filename": "q.ts"}
    series |= {"time_series_namerecord": "rate", "interpolation_methodrecord": "stepwise", "sfacrecord": 1.5}
    mf6.ModflowGwfwel(
        flow, stress_period_data=[[(1, 3, 3), "rate"]], timeseries=series, pname="w", filename="w"
    )


def wells_reduced_over_a_length(flow):
    sites.needs(6, 8)
    rows = [[(0, 3, 4), -300.0, 9.0], [(0, 1, 1), -200.0, 7.5]]
    options = {"auto_flow_reduce": 2.0, "flow_reduction_length": True, "auto_flow_reduce_auxname": "zone"}
    mf6.ModflowGwfwel(flow, stress_period_data=rows, auxiliary=["zone"], pname="w", filename="w", **options)


def surface_rate(flow):
    rows = [[(0, 3, column), 25.0 + column, 0.02, 5.0, 0.4, 0.3, 0.6] for column in range(1, 7)]
    mf6.ModflowGwfevt(
        flow, nseg=2, surf_rate_specified=True, stress_period_data=rows, pname="e", filename="e"
    )


def new_bed(flow):
    sites.needs(6, 5)
    flow.sfr.perioddata = {0: [(0, "inflow", 200.0)], 1: [(2, "bedk", 2.0)], 2: [(3, "bedk", 0.01)]}


def grid_arrays(flow):
    sites.needs(6, 7)
    catchment.grid_arrays(flow)


def barrier(flow):
    mf6.ModflowGwfhfb(flow, stress_period_data=[[(2, row, 3), (2, row, 4), 0.01] for row in range(1, 5)])


def losing_stream(flow):
    """It runs dry, and starts again where runoff enters."""
    flow.sfr.perioddata = {
        0: [(0, "inflow", 15.0), (4, "runoff", 3.0)],
        2: [(5, "status", "simple"), (5, "stage", 29.0)],
    }
    data = flow.sfr.packagedata.array
    data["rtp"] += 2.5
    flow.sfr.packagedata = data


def dry_cells(flow):
    newton(flow)
    bottoms = np.broadcast_to(np.array(sites.BOTTOMS)[:, None, None], SHAPE).copy()
    bottoms[0, 3, 2:5] = 29.0
    flow.dis.botm = bottoms
    npf(flow, icelltype=1)


VARIANTS = {
    "as it is": [],
    "confined": [lambda flow: npf(flow, icelltype=0), lambda flow: flow.remove_package("sfr")],
    "newton": [newton, uneven, reduced_well],
    "dry cells": [dry_cells],
    "k22": [uneven, lambda flow: npf(flow, k22=0.4, k22overk=True, k33=0.1, k33overk=True, angle1=25.0)],
    "amt-hmk": [uneven, lambda flow: npf(flow, alternative_cell_averaging="amt-hmk")],
    "amt-lmk, newton": [uneven, newton, lambda flow: npf(flow, alternative_cell_averaging="amt-lmk")],
    "logarithmic": [
        lambda flow: npf(flow, icelltype=-1, thickstrt=True, alternative_cell_averaging="logarithmic")
    ],
    "variablecv": [lambda flow: npf(flow, icelltype=1, cvoptions=[("variablecv",)], perched=True)],
    "storage": [passing, lambda flow: storage(flow, storagecoefficient=True, ss_confined_only=True)],
    "lists and factors": [multiplied, lists, time_series, barrier],
    "losing stream": [losing_stream],
    "reduction length": [newton, wells_reduced_over_a_length],
    "surface rate": [surface_rate],
    "bedk": [new_bed],
    "grid arrays": [grid_arrays],
}


def write(folder, changes):
    flow = catchment.six(folder)
    for change in changes:
        change(flow)
    flow.simulation.write_simulation(silent=True)
    return flow.dis.idomain.array > 0


def differences(model, rows):
    runs = model.forward(rows)
    assert not runs.causes
    return np.abs(model.twin().run(rows, False).predictions - runs.values)


@pytest.mark.versions
@pytest.mark.parametrize("name", VARIANTS)
def test_heads_are_those_of_modflow(tmp_path, load, name):  # noqa: F811
    active = write(tmp_path / "model", VARIANTS[name])
    wet = active & ((LAYERS > 0) | (name != "dry cells"))
    model = load(every_head(wet), flow="mfsim.nam", uncertain=K)
    rows = ROWS[:, active.ravel()] if model.grid.size != ROWS.shape[1] else ROWS
    assert differences(model, rows).max() < 1e-4
    assert_gradients(model, rows)


@pytest.mark.parametrize("write_model", [catchment.six, catchment.classic])
def test_an_array_that_is_uncertain_in_one_period_is_certain_in_the_next(tmp_path, load, write_model):  # noqa: F811
    """The first period's recharge is reused in all three, and evapotranspiration has its own in the last."""
    write_model(
        tmp_path / "model",
        lambda name, value, at=None, cell=None: value * (1 + (at == 2) * (name == "evt rate")),
    )
    entries = [
        {"package": package, "array": array, "periods": [2], "parameter": package, "apply": "multiply"}
        for package, array in (("rch", "recharge"), ("evt", "rate"))
    ]
    flow = "mfsim.nam" if write_model is catchment.six else "m.nam"
    declared = Declared(main_field=False, scalars=("rch", "evt"))
    model = load(every_head(), declared=declared, flow=flow, uncertain=entries)
    assert differences(model, np.array([[4.0, 1.0], [1.0, 6.0]])).max() < 1e-3


@pytest.mark.parametrize(("in_models", "in_exchange"), [(None, "logarithmic"), ("logarithmic", None)])
def test_an_exchange_has_its_own_mean(tmp_path, load, in_models, in_exchange):  # noqa: F811
    simulation = sites._simulation(tmp_path / "model")
    solver = mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9)
    for name, k, column, head in (("a", 20.0, 0, 10.0), ("b", 0.5, 2, 5.0)):
        flow = mf6.ModflowGwf(simulation, modelname=name)
        mf6.ModflowGwfdis(flow, nrow=1, ncol=3, delr=10.0, delc=10.0, xorigin=30.0 * (name == "b"))
        mf6.ModflowGwfic(flow, strt=7.0)
        mf6.ModflowGwfnpf(flow, k=k, alternative_cell_averaging=in_models)
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0, column), head]])
    simulation.register_ims_package(solver, ["a", "b"])
    link = [[(0, 0, 2), (0, 0, 0), 1, 5.0, 5.0, 10.0]]
    mf6.ModflowGwfgwf(
        simulation, exgmnamea="a", exgmnameb="b", nexg=1, exchangedata=link, cell_averaging=in_exchange
    )
    simulation.write_simulation(silent=True)
    model = load("model,layer,row,column,value,std\nb,1,1,1,0,1\n", flow="mfsim.nam", uncertain=K)
    assert differences(model, ROWS[:, :6]).max() < 1e-6


def multi_aquifer_well(flow):
    screens = [(0, at, (at + 1, 3, 3), 20.0 - 10 * at, 10.0 - 10 * at, 1.0, 0.2) for at in range(2)]
    rates = {0: [(0, "rate", -30.0)], 2: [(0, "rate", -120.0)]}
    mf6.ModflowGwfmaw(
        flow,
        nmawwells=1,
        packagedata=[(0, 0.1, 0.0, 27.0, "thiem", 2)],
        connectiondata=screens,
        perioddata=rates,
    )


def lake(flow):
    links = [(0, at, (0, 3, 3 + at), "vertical", 0.5, 0.0, 0.0, 0.0, 0.0) for at in range(2)]
    settings = [(0, "status", "constant"), (0, "stage", 30.5)]
    mf6.ModflowGwflak(flow, nlakes=1, packagedata=[(0, 30.5, 2)], connectiondata=links, perioddata=settings)


@pytest.mark.parametrize("add", [multi_aquifer_well, lake])
def test_a_package_that_it_lacks_comes_from_a_real_run(tmp_path, load, add):  # noqa: F811
    write(tmp_path / "without", [])
    without = load(every_head(), folder="without", flow="mfsim.nam", uncertain=K).forward(0.3 * ROWS).values
    write(tmp_path / "model", [add])
    model = load(every_head(), flow="mfsim.nam", uncertain=K)
    effect = np.abs(model.forward(0.3 * ROWS).values - without).max()
    assert effect > 0.1 and differences(model, 0.3 * ROWS).max() < 0.1 * effect
    assert any("a run of the model" in note for note in model.twin().approximations)


def test_a_voronoi_grid_with_anisotropy(tmp_path, load):  # noqa: F811
    points = np.random.default_rng(3).uniform(0, 100, (30, 2))
    mirrored = [
        points * sign + shift
        for sign, shift in (([-1, 1], 0), ([1, -1], 0), ([-1, 1], [200, 0]), ([1, -1], [0, 200]))
    ]
    diagram, cells = Voronoi(np.vstack([points, *mirrored])), []
    for at, point in enumerate(points):
        corners = np.array(diagram.regions[diagram.point_region[at]])
        x, y = (diagram.vertices[corners] - point).T
        cells.append([at, *point, len(corners), *corners[np.argsort(-np.arctan2(y, x))]])
    simulation = sites._simulation(tmp_path / "model")
    flow = flopy.mf6.ModflowGwf(simulation, modelname="m")
    sites._solver(simulation, flow)
    vertices = [[at, *point] for at, point in enumerate(diagram.vertices)]
    mf6.ModflowGwfdisv(flow, nlay=2, ncpl=30, top=30.0, botm=[15.0, 0.0], vertices=vertices, cell2d=cells)
    mf6.ModflowGwfic(flow, strt=27.0)
    mf6.ModflowGwfnpf(flow, icelltype=[1, 0], k=2.0, k22=0.5, angle1=30.0)
    mf6.ModflowGwfchd(flow, stress_period_data=[[(0, 0), 27.0]])
    mf6.ModflowGwfrcha(flow, recharge=1e-3)
    mf6.ModflowGwfwel(flow, stress_period_data={1: [[(1, 9), -40.0]]})
    simulation.write_simulation(silent=True)
    data = "".join(f"{1 + at // 30},{1 + at % 30},{time},0,1\n" for at in range(60) for time in (200, 800))
    model = load("layer,cell,time,value,std\n" + data, flow="mfsim.nam", uncertain=K)
    assert differences(model, ROWS[:, :60]).max() < 1e-4
    assert_gradients(model, ROWS[:, :60])


@pytest.mark.parametrize(
    ("name", "tolerance", "lacks"),
    [
        ("test006_2models_unconf", 1e-4, "dry"),
        ("test006_gwf3_tr_nr", 1e-4, None),
        ("test025_Vertically_Staggered", 1e-4, None),
        ("test011_mflgr_ex3_sfr", 1e-3, "MVR"),
        ("test009_3lay-disu", 0.01, "GNC"),
        ("test006_gwf3_disv_trimesh2-3D_xt3d", 0.01, "XT3D"),
        ("test004_lpfss_disv", 0.1, "dry"),
    ],
)
def test_the_grids_of_the_usgs(tmp_path, load, name, tolerance, lacks):  # noqa: F811
    """The tolerance is a share of the range of the heads."""
    folder = tmp_path / "model"
    shutil.copytree(support.shared(f"cases/usgs-grids/{name}"), folder, copy_function=shutil.copyfile)
    if lacks == "MVR":
        sites.change(folder / "simulation.exg", "GNC6 FILEIN", "# GNC6 FILEIN")
    layout = read_flow(folder, folder / "mfsim.nam").layout
    cells = np.flatnonzero(layout.active.ravel())
    cells = cells[len(cells) // 2 :] if "lpfss" in name else cells[cells != 2]  # the others may be dry
    places = [layout.numbering.numbers(cell) for cell in cells[:: len(cells) // 50 + 1]]
    columns = {1: "node", 2: "layer,cell", 3: "layer,row,column"}[len(places[0][1])]
    data = "".join(f"{part.name},{','.join(map(str, numbers))},0,1\n" for part, numbers in places)
    model = load(f"model,{columns},value,std\n{data}", flow="mfsim.nam", uncertain=K)
    row, twin = np.random.default_rng(0).normal(0, 0.3, (1, model.grid.size)), model.twin()
    real = model.forward(row).values
    assert np.abs(twin.run(row, False).predictions - real).max() < tolerance * np.ptp(real)
    assert lacks in " ".join(twin.approximations) if lacks else not twin.approximations
