"""What passes from flow to transport: the saved steps and which cells have water; and reaction files."""

import flopy
import numpy as np
import pytest
from models.modflow import sites, strips
from models.modflow.spellings import mt3d, six
from models.modflow.spellings.site import Site

from postrisk_mpi.formats.modflow.grid_model import SavedSteps

pytestmark = pytest.mark.modflow

ALL = {"array": "k", "apply": "multiply"}
ABOVE_WELL, BESIDE = [1, 3, 6], [2, 3, 4]
TIGHT = np.full((1, 120), -3.5)  # the well then drains the cell above it
LINKS = ["FT6 21 m.hds", "FT6 22 m.cbc", "FT6 23 m.dis.grb"]


def test_mt3d_gets_only_the_steps_that_the_user_saves(tmp_path, load):
    site = Site.draw(0)
    site.periods, site.rates, site.convertible = (
        [(100.0, 1, 1.0, True), (60.0, 3, 1.0, False)],
        [0.0, -40.0],
        True,
    )
    field = np.random.default_rng(1).normal(0, 0.3, site.shape)
    for name, factor in (("model", 1.0), ("direct", np.exp(field))):
        for file, data in (
            six.write(site, factor, True, "mt3d") | mt3d.write(site, True, LINKS, True)
        ).items():
            (tmp_path / name / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name / file).write_bytes(data)
    sites.run("mf6", tmp_path / "direct")
    heads = sites.saved(tmp_path / "direct/m.hds")[1]
    for name in ("model", "direct"):
        sites.change(tmp_path / name / "m.oc", "ALL", "LAST")
    sites.run("mf6", tmp_path / "direct")
    sites.run("mt3dusgs", tmp_path / "direct", "t.nam")
    wanted = sites.saved(tmp_path / "direct/MT3D001.UCN")[1][-1, 0, 0, 2]
    data = "kind,layer,row,column,time,value,std\nhead,1,1,3,120,0,1\nconcentration,1,1,3,,0,1\n"
    found = load(data, flow="mfsim.nam", transport="t.nam", uncertain=ALL).forward(field.reshape(1, -1))
    np.testing.assert_allclose(found.values[0], [heads[1, 0, 0, 2], wanted], rtol=5e-5)


@pytest.mark.parametrize(
    "periods",
    [
        {1: ["LAST"]},
        {2: ["FIRST", "FREQUENCY 3"]},
        {1: ["ALL"], 2: ["STEPS 2 3 # two of four"]},
        {1: ["ALL"], 2: []},
    ],
    ids=str,
)
def test_saved_steps_are_those_of_modflow(tmp_path, periods):
    sites.six(tmp_path)
    blocks = (
        f"BEGIN PERIOD {at}\n" + "".join(f"SAVE HEAD {s}\n" for s in saves) + "END PERIOD\n"
        for at, saves in periods.items()
    )
    (tmp_path / "m.oc").write_text("BEGIN OPTIONS\nHEAD FILEOUT m.hds\nEND OPTIONS\n" + "".join(blocks))
    sites.run("mf6", tmp_path)
    with flopy.utils.HeadFile(tmp_path / "m.hds") as file:
        saved = [(period + 1, step + 1) for step, period in file.get_kstpkper()]
    rules = SavedSteps({at: [setting.split() for setting in saves] for at, saves in periods.items()})
    steps = [(1, 1, True), *((2, step, step == 4) for step in range(1, 5))]
    assert [step[:2] for step in steps if rules.include(*step)] == saved and not rules.all


@pytest.mark.parametrize("engine", ["same", "second", "DRYCELL"])
def test_a_dry_cell_gives_no_concentration_under_newton(tmp_path, load, engine):
    if engine == "DRYCELL":
        sites.classic(tmp_path / "model", "upw", iphdry=0, transport={"DRYCell": True})
        keys = {"flow": "m.nam", "transport": "t.nam"}
    else:
        sites.six(tmp_path / "model", newton=True, gwt=engine)
        keys = {"flow": "mfsim.nam", "transport": "../transport" if engine == "second" else None}

    def model(*cells, data=None):
        return load(
            data, **keys, uncertain=ALL, quantity={"kind": "peak_concentration", "cells": list(cells)}
        )

    dry = model(ABOVE_WELL, data="kind,layer,row,column,value,std\nconcentration,1,3,6,0,1\n")
    assert not dry.forward(0 * TIGHT).causes and not dry.quantity(0 * TIGHT).causes
    assert dry.forward(TIGHT).causes == ("observed cell is dry",)
    assert dry.quantity(TIGHT).causes == ("receptor is dry",)
    assert model(ABOVE_WELL, BESIDE).quantity(TIGHT).values == model(BESIDE).quantity(TIGHT).values > 0
    assert np.isfinite(dry.plume(TIGHT[0], 800.0)[2, 5])  # from the layers below


def test_the_file_of_a_kinetic_reaction_is_copied(tmp_path, load):
    """One electron donor that one acceptor consumes, so less of it arrives."""
    folder = tmp_path / "model"
    strips.transport(strips.flow(folder), [100.0], dt0=5.0, species=2, sconc2=50.0)
    without = strips.direct(folder)[1][-1, 4]
    sites.change(folder / "t.nam", "GCG", "RCT 8 t.rct\nGCG")
    (folder / "t.rct").write_text(f"{0:10}{0:10}{2:10}{0:10}{2:10}\n{0:10}{1.6:10}\nrates/my donor.txt\n")
    (folder / "rates").mkdir()
    (folder / "rates/my donor.txt").write_text("1 1 0 0\n0.5 0.01\n-0.01\n-1.0\n3.0\n0.0\n3.0\n")
    wanted = strips.direct(folder)[1][-1, 4]
    assert wanted != pytest.approx(without, rel=0.01)
    found = load(strips.concentrations(5, 200), **strips.BOTH).forward(0 * strips.FIELD).values[0, 0]
    assert found == pytest.approx(wanted, rel=1e-4)
    assert folder / "rates/my donor.txt" in load.context.inputs
