"""Every kind of uncertain input, against direct runs of a model into which FloPy wrote the same values."""

import numpy as np
import pytest
from models.modflow import catchment, sites
from models.modflow.sites import SHAPE

from postrisk_mpi.case.context import Declared
from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError

pytestmark = pytest.mark.modflow

FLOW = {
    **{"k": 1.3, "k33": 0.6, "ss": 2.0, "sy": 0.7, "rch recharge": 1.4, "evt rate": 0.5, "evt depth": 1.2},
    **{"wel q": 1.5, "riv cond": 0.4, "riv stage": 1.01, "ghb cond": 1.7, "ghb bhead": 0.99, "drn cond": 2.2},
    **{"drn elev": 1.005, "chd head": 1.008, "sfr rhk": 1.9, "sfr inflow": 3.0},
}
SOLUTE = {
    "porosity": 1.5,
    "alh": 0.6,
    "distcoef": 2.0,
    "bulk_density": 1.1,
    "decay": 1.8,
    "decay_sorbed": 0.3,
}
CELLS = np.argwhere(sites.ACTIVE)
PROGRAMS = {
    "mf6": (catchment.six, {}),
    "mf6, lists and arrays in files": (catchment.six, {"external": "text"}),
    "mf6, binary files": (catchment.six, {"external": "binary"}),
    "lpf": (catchment.classic, {}),
    "lpf, fixed format": (catchment.classic, {"free": False}),
    "upw, reach input, external": (
        catchment.classic,
        {"package": "upw", "reach_input": True, "external_path": "in"},
    ),
}


def table(kind="head"):
    return "kind,layer,row,column,value,std\n" + "".join(
        f"{kind},{k},{i},{j},1,1e-3\n" for k, i, j in CELLS + 1
    )


def entry(name, **more):
    *package, array = name.split()
    return {"array": array, "apply": "multiply", **({"package": package[0]} if package else {}), **more}


def direct(folder, transport=None):
    """The last heads or concentrations of the active cells."""
    six = (folder / "mfsim.nam").exists()
    sites.run(*(("mf6", folder) if six else ("mfnwt", folder, "m.nam")))
    if not transport:
        return sites.saved(folder / "m.hds")[1][-1][tuple(CELLS.T)]
    if not six:
        sites.run("mt3dusgs", folder, "t.nam")
    file = folder / ("t.ucn" if six else f"MT3D00{transport}.UCN")
    return sites.saved(file, "concentration")[1][-1][tuple(CELLS.T)]


def flow_key(write):
    return {"flow": "mfsim.nam" if write is catchment.six else "m.nam"}


@pytest.mark.parametrize("program", PROGRAMS)
def test_every_input_of_flow_takes_its_own_scalar(tmp_path, load, caplog, program):
    write, options = PROGRAMS[program]
    write(tmp_path / "model", **options)
    write(tmp_path / "direct", lambda name, value, *_: value * FLOW.get(name, 1.0), **options)
    uncertain = [entry(name, parameter=name) for name in FLOW]
    model = load(
        table(), declared=Declared(False, scalars=tuple(FLOW)), uncertain=uncertain, **flow_key(write)
    )
    assert "changes no head" not in caplog.text
    row, expected = np.array([list(FLOW.values())]), direct(tmp_path / "direct")
    np.testing.assert_allclose(model.forward(row).values[0], expected, atol=2e-5, rtol=0)
    model.export(row[0], tmp_path / "exported")
    np.testing.assert_allclose(direct(tmp_path / "exported"), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize("options", [None, {}, {"species": 2}], ids=str)
def test_every_input_of_transport_takes_its_own_scalar(tmp_path, load, caplog, options):
    factors = SOLUTE | ({"wel salt": 1.6, "cnc conc": 0.8} if options is None else {"ssm conc": 1.6})
    write, species = (
        catchment.six if options is None else catchment.classic,
        (options or {}).get("species", 1),
    )
    write(tmp_path / "model", transport=options or True)
    write(tmp_path / "direct", lambda name, value, *_: value * factors.get(name, 1.0), {"species": species})
    keys = flow_key(write) | ({} if options is None else {"transport": "t.nam", "species": species})
    uncertain = [entry(name, parameter=name) for name in factors]
    model = load(
        table("concentration"), declared=Declared(False, scalars=tuple(factors)), uncertain=uncertain, **keys
    )
    assert "changes no head" not in caplog.text
    found = model.forward(np.array([list(factors.values())])).values[0]
    np.testing.assert_allclose(found, direct(tmp_path / "direct", species), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("program", ["mf6", "lpf", "lpf, fixed format"])
def test_fields_series_zones_and_choices_change_just_their_numbers(tmp_path, load, program):
    write, options = PROGRAMS[program]
    random, zones = np.random.default_rng(4), np.tile(np.arange(8) // 3, (5, 1))
    np.savetxt(tmp_path / "zones.txt", zones, "%d")
    field, rain, wet = (
        random.normal(0, 0.4, SHAPE),
        random.normal(0, 0.4, SHAPE[1:]),
        np.array([0.2, -0.5, 0.4]),
    )
    sand, clay, pumping, rise = 0.1, 0.3, 1.7, 0.25

    def changed(name, value, period=None, cell=None):
        return {
            "k": lambda: value * np.exp(field),
            "riv cond": lambda: value * np.exp(field[cell]),
            "sy": lambda: np.select([zones == 0, zones == 2], [sand, clay], value),
            "rch recharge": lambda: value * np.exp(rain + wet[period]),
            "sfr inflow": lambda: value * np.exp(wet[period]),
            "wel q": lambda: value * (pumping if (period, cell) == (1, (2, 2, 5)) else 1.0),
            "riv stage": lambda: value + rise * (cell == (0, 3, 6)),
        }.get(name, lambda: value)()

    write(tmp_path / "model", **options)
    write(tmp_path / "direct", changed, **options)
    lower = {"boundname": "Lower"} if program == "mf6" else {"cells": [[1, 4, 7]]}
    uncertain = [
        entry("hk"),
        entry("riv conductance"),
        entry("sy", apply="replace", zone_file="zones.txt", zones={0: "sand", 2: "clay"}),
        entry("recharge", field="rain"),
        entry("recharge", series="wet"),
        entry("sfr inflow", series="wet"),
        entry("wel rate", parameter="pumping", periods=[2], layers=[3]),
        entry("riv stage", parameter="rise", apply="add", **lower),
    ]
    declared = Declared(True, ("rain",), ("wet",), ("sand", "clay", "pumping", "rise"))
    model = load(table(), declared=declared, uncertain=uncertain, **flow_key(write))
    row = np.concatenate([field.ravel(), rain.ravel(), wet, [sand, clay, pumping, rise]])
    np.testing.assert_allclose(
        model.forward(row[None]).values[0], direct(tmp_path / "direct"), atol=3e-5, rtol=0
    )


@pytest.mark.parametrize("program", ["mf6", "lpf"])
def test_a_change_in_one_period_stays_there_when_an_output_reads_the_same_package(tmp_path, load, program):
    write = PROGRAMS[program][0]
    write(tmp_path / "model")
    write(
        tmp_path / "direct",
        lambda name, value, period=None, *_: value * (1 + ((name, period) == ("sfr inflow", 0))),
    )
    data = "kind,reach,time,value,std\nstreamflow,6,100,0,1\nstreamflow,6,600,0,1\n"
    keys = flow_key(write) | {"declared": Declared(False, scalars=("f",))}
    first = load(data, uncertain=entry("sfr inflow", parameter="f", periods=[1]), **keys)
    written = load(data, folder="direct", uncertain=entry("k", parameter="f"), **keys)
    found = first.forward(np.array([[2.0]])).values[0]
    np.testing.assert_allclose(found, written.placement.untouched, rtol=1e-6)
    assert found[0] > 1.5 * found[1]


def test_rates_from_a_time_series_are_multiplied(tmp_path, load):
    for name, factor in (("model", 1.0), ("direct", 1.6)):
        catchment.six(tmp_path / name)
        (tmp_path / name / "q.ts").write_text(
            "BEGIN ATTRIBUTES\n NAME use\n METHOD LINEAR\nEND ATTRIBUTES\n"
            f"BEGIN TIMESERIES\n 0 {-20 * factor}\n 600 {-150 * factor}\nEND TIMESERIES\n"
        )
        (tmp_path / name / "m.wel").write_text(
            "BEGIN OPTIONS\n AUXILIARY salt\n BOUNDNAMES\n TS6 FILEIN q.ts\nEND OPTIONS\n"
            "BEGIN DIMENSIONS\n MAXBOUND 2\nEND DIMENSIONS\n"
            "BEGIN PERIOD 1\n 3 3 6 use 5.0 town\n 2 2 3 use 5.0 'old farm'\nEND PERIOD\n"
        )
    sites.change(tmp_path / "model/m.wel", "use 5.0 'old", "-8 5.0 'old")
    sites.change(tmp_path / "direct/m.wel", "use 5.0 'old", "-4 5.0 'old")
    uncertain = [entry("wel q", boundname=name, parameter=name) for name in ("town", "old farm")]
    model = load(
        table(), declared=Declared(False, scalars=("town", "old farm")), flow="mfsim.nam", uncertain=uncertain
    )
    found = model.forward(np.array([[1.6, 0.5]])).values[0]
    np.testing.assert_allclose(found, direct(tmp_path / "direct"), atol=1e-6, rtol=0)


def test_a_forecast_can_pump_less(tmp_path, load):
    catchment.six(tmp_path / "model")
    catchment.six(tmp_path / "direct", lambda name, value, *_: value * (0.5 if name == "wel q" else 1.0))
    keys = {
        "flow": "mfsim.nam",
        "uncertain": entry("k"),
        "forecast": {"changes": [entry("wells q", value=0.5)]},
    }
    quantity = {"kind": "lowest_head", "cells": [[3, 3, 6]], "during": [600, 600]}
    model, row = load(table(), quantity=quantity, **keys), np.zeros((1, 120))
    at = CELLS.tolist().index([2, 2, 5])
    assert model.quantity(row).values[0] == pytest.approx(direct(tmp_path / "direct")[at], abs=1e-6)
    assert model.forward(row).values[0, at] == pytest.approx(direct(tmp_path / "model")[at], abs=1e-6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    catchment.six(folder := tmp_path_factory.mktemp("catchment"))
    return folder


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        (entry("riv condo"), r"uncertain\[2\]: .*m\.riv has no condo. It has stage, cond, rbot"),
        (entry("lak stage"), "no package 'lak'. It has dis"),
        (entry("k22"), r"m\.npf has no k22"),
        (entry("porosty"), "Did you mean 'porosity'"),
        (entry("porosity"), "belongs to a transport model"),
        (entry("riv cond", boundname="lowr"), "boundname 'lowr'. Did you mean 'lower'"),
        (entry("ghb cond", boundname="sea"), "It has none"),
        (entry("wel q", periods=[4]), "no period 4"),
        (entry("wel q", layers=[1]), "lies in the chosen cells"),
        (entry("sy", periods=[2]), "the same in all stress periods"),
        (entry("sy", parameter="yield"), "no 'yield' in prior.parameters"),
    ],
)
def test_a_mistake_in_an_entry_is_named(load, folder, wrong, said):
    with pytest.raises(InputError, match=said):
        load(table(), folder=str(folder), flow="mfsim.nam", uncertain=[entry("k"), wrong])


def test_a_value_out_of_its_range_is_named(tmp_path, folder, caplog):
    (tmp_path / "case.toml").write_text(
        f"""prior = {{ kind = "independent", parameters = [{{ name = "f", loc = 4.5 }}] }}
        hazard.below = 20
        [model]
        kind = "modflow"
        folder = "{folder}"
        flow = "mfsim.nam"
        uncertain = [{{ array = "sy", parameter = "f", apply = "multiply" }}]
        quantity = {{ kind = "lowest_head", layers = [1] }}"""
    )
    case = load_case(tmp_path / "case.toml")
    assert "draws from the prior an input is out of range" in caplog.text
    assert case.model.quantity(np.array([[5.5]])).causes == ("specific yield out of range",)
    case.close()
    with pytest.raises(
        InputError, match=r"specific yield \(sy in m\.sto\) is 1\.2 at layer 1, row 1, column 1"
    ):
        load_case(tmp_path / "case.toml", ['prior.parameters=[{ name = "f", loc = 6 }]'])
