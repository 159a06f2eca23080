"""DISV, DISU and several flow models, against direct runs of MODFLOW 6."""

import json
import re
import shutil

import flopy
import numpy as np
import pytest
import support
import xarray
from models.modflow import sites
from scipy.spatial.distance import pdist

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow import positions
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.store.reading import read_results

pytestmark = pytest.mark.modflow

MODELS = [
    *(
        "test004_lpfss_disv",
        "test006_2models_unconf",
        "test006_gwf3_disv_trimesh2-3D_xt3d",
        "test006_gwf3_tr_nr",
    ),
    *("test009_3lay-disu", "test011_mflgr_ex3_sfr", "test025_Vertically_Staggered"),
]
CASE = """
prior = {{ kind = "field", mean = 0.0, std = 0.3, length = 200.0 }}
data.file = "heads.csv"
[model]
kind = "modflow"
folder = "{folder}"
flow = "mfsim.nam"
uncertain = {{ array = "k", apply = "multiply", also = [] }}
"""


def flow_models(folder):
    simulation = flopy.mf6.MFSimulation.load(
        sim_ws=folder, load_only=["dis", "disv", "disu", "npf"], verbosity_level=0
    )
    return {name: simulation.get_model(name) for name in simulation.model_names}


def direct_heads(source, folder, field):
    """Write K times exp(field) into a copy of the NPF files, run it, and read every model's last heads."""
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    models, first = flow_models(source), 0
    for name, model in models.items():
        k = model.npf.k.array.ravel()
        values, first = k * np.exp(field[first : first + len(k)]), first + len(k)
        path = folder / model.npf.filename
        record = "  K\n  INTERNAL FACTOR 1.0\n" + "\n".join(map(repr, values.tolist())) + "\n"
        text, count = re.subn(r"(?im)^\s*k\b.*\n(\s*constant.*\n)+", record, path.read_text())
        assert count == 1
        path.write_text(text)
        control = f"BEGIN OPTIONS\n HEAD FILEOUT {name}.hds\nEND OPTIONS\n"
        control += "BEGIN PERIOD 1\n SAVE HEAD ALL\nEND PERIOD\n"
        (folder / re.search(r"(?i)oc6\s+(\S+)", (folder / model.model_nam_file).read_text())[1]).write_text(
            control
        )
    sites.run("mf6", folder)
    return np.concatenate([sites.saved(folder / f"{name}.hds")[1][-1].ravel() for name in models])


@pytest.mark.parametrize("name", MODELS)
def test_a_usgs_model_gives_the_heads_of_a_direct_run(tmp_path, name):
    source = support.shared(f"cases/usgs-grids/{name}")
    shapes = {key: model.npf.k.array.shape for key, model in flow_models(source).items()}
    cells = [(key, *np.add(index, 1)) for key, shape in shapes.items() for index in np.ndindex(shape)]
    (tmp_path / "case.toml").write_text(CASE.format(folder=source))
    untouched = direct_heads(source, tmp_path / "untouched", np.zeros(len(cells)))
    columns = {2: "node", 3: "layer,cell", 4: "layer,row,column"}[len(cells[0])]
    chosen = np.flatnonzero(np.abs(untouched) < 1e20)
    chosen = chosen[len(chosen) // 2 :] if name == MODELS[0] else chosen  # the upper cells may go dry
    chosen = (
        chosen[chosen != 2] if name == MODELS[-1] else chosen
    )  # its head is below its bottom, so it is dry
    chosen = chosen[:: len(chosen) // 200 + 1]
    rows = "".join(f"{','.join(map(str, cells[at]))},0,1\n" for at in chosen)
    (tmp_path / "heads.csv").write_text(f"model,{columns},value,std\n{rows}")
    case = load_case(tmp_path / "case.toml")
    try:
        field = case.prior.parameters(case.prior.draw(Streams.of([0], 1)))
        expected = direct_heads(source, tmp_path / "direct", field[0])[chosen]
        assert (
            np.abs(expected - untouched[chosen]).max() > 1e-5
        )  # the field matters far more than the tolerance
        np.testing.assert_allclose(case.model.forward(field).values[0], expected, rtol=0, atol=1e-9)
        case.model.export(field[0], tmp_path / "exported")
        sites.run("mf6", tmp_path / "exported")
    finally:
        case.close()


def test_a_model_without_an_origin_is_placed_by_its_exchange(load):
    folder = support.shared("cases/usgs-grids/test006_2models_unconf")
    flow = {
        "kind": "mean_flow",
        "model": "gwf_model_1",
        "blocks": [{"layers": [1, 1], "rows": [1, 7], "columns": [1, 2]}],
    }
    keys = {"folder": str(folder), "flow": "mfsim.nam", "uncertain": {"array": "k", "apply": "multiply"}}
    model = load("x,y,value,std\n350,350,0,1\n", quantity=flow | {"to": {"model": "gwf_model_2"}}, **keys)
    assert (model.grid.x[49 + 40], model.grid.y[49 + 40]) == pytest.approx((350, 350), abs=0.1)
    assert model.placement.places == ("layer 1, row 5, column 5 of GWF_MODEL_2",)
    # In a steady state, what enters the western columns from their fixed heads goes on to the two models.
    row = np.random.default_rng(0).normal(0, 0.5, (1, 130))
    rest = {"model": "gwf_model_1", "blocks": [{"layers": [1, 1], "rows": [1, 7], "columns": [3, 7]}]}
    onwards = load(quantity=flow | {"to": rest}, **keys).quantity(row).values[0]
    entering = (
        -load(quantity=flow | {"kind": "mean_outflow", "package": "chd"}, **keys).quantity(row).values[0]
    )
    across = model.quantity(row).values[0]
    assert across > 0.2 * entering and across + onwards == pytest.approx(entering, rel=1e-5)


def test_cells_without_coordinates_are_placed_by_their_connections():
    x, y = (axis.ravel() for axis in np.meshgrid(np.cumsum(np.linspace(5, 20, 24)), np.arange(15) * 10.0))
    index = np.arange(len(x)).reshape(15, 24)
    first, second = np.append(index[:, :-1], index[:-1]), np.append(index[:, 1:], index[1:])
    found = positions.from_connections(
        first, second, np.hypot(x[first] - x[second], y[first] - y[second]), np.full(len(x), 10.0)
    )
    errors = pdist(found) / pdist(np.column_stack([x, y])) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.1


def test_valley_river_gives_the_expected_values():
    folder = support.shared("cases/valley-river")
    done = support.postrisk("simulate", folder / "case.toml", "--parameters", folder / "fields.npy")
    found, expected = json.loads(done.stdout), json.loads((folder / "expected.json").read_text())
    for key in ("forward", "quantity"):
        np.testing.assert_allclose(found[key], expected[key], rtol=0, atol=2e-5)


def test_a_point_outside_the_polygons_is_refused(load):
    keys = {"folder": str(support.shared("cases/valley-river/model")), "flow": "mfsim.nam"}
    with pytest.raises(InputError, match=r"line 3: x = -5, y = 100 is outside the grid, which lies within"):
        load(
            "x,y,value,std\n500,100,0,1\n-5,100,0,1\n", uncertain={"array": "k", "apply": "multiply"}, **keys
        )


@pytest.mark.mpi
def test_a_run_with_several_fields_on_polygons_is_stored_reported_and_exported(tmp_path):
    further = 'prior.fields=[{name="rain", mean=0, std=0.2, length=900, correlation=0.5, pilot_points=700}]'
    entries = """model.uncertain=[{array="k", apply="multiply"},
        {array="recharge", field="rain", apply="multiply"},
        {package="wel", array="q", series="use", apply="multiply"}]""".replace("\n", "")
    changes = [further, entries, "prior.parameters=[]", 'prior.series=[{name="use", std=0.1, time=1}]']
    changes += [
        "sampler={particles=12}",
        "posterior={exponents=[1], steps=1}",
        "risk.steps=1",
        "hazard.below=[5000]",
    ]
    case, out = support.shared("cases/valley-river/case.toml"), tmp_path / "run"
    for words in (
        ("run", case, "--out", out, *(f"--set={one}" for one in changes)),
        ("report", out),
        ("export", out, "--out", tmp_path / "one"),
    ):
        done = support.postrisk(*words, ranks=2 if words[0] == "run" else None)
        assert done.returncode == 0, done.stderr
    with xarray.open_dataset(out / "results.nc") as stored:
        assert "UGRID" in stored.Conventions and stored.mesh.cf_role == "mesh_topology"
        assert (
            stored.hazard_mean_of_rain.dims == ("layer_of_rain", "face") and stored.hazard_mean.mesh == "mesh"
        )
        corners = stored.face_nodes[0].dropna("corner").astype(int).values
        outline = np.column_stack([stored.node_x[corners], stored.node_y[corners]])
    theirs = flow_models(case.parent / "model")["valley"].modelgrid.get_cell_vertices(0)
    assert set(map(tuple, outline.tolist())) == set(theirs)
    results = read_results(out)
    assert [one.name for one in results.setting.fields] == ["", "rain", "use"]
    assert results.hazard.parameters(np.array([0])).shape == (1, 2 * 833 + 1)
    assert (out / "report/field-of-rain-hazard-mean-layer-1.png").exists()
    sites.run("mf6", tmp_path / "one")
    gain = flopy.utils.CellBudgetFile(tmp_path / "one/valley.cbc", precision="double").get_data(text="RIV")[
        0
    ]["q"]
    lower = [
        line.endswith("lower")
        for line in (case.parent / "model/valley.riv").read_text().splitlines()
        if line.endswith(("lower", "upper"))
    ]
    assert -gain[lower].sum() == pytest.approx(results.realisations.quantity[0], rel=1e-9)
