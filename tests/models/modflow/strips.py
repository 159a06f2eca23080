"""Models of one row of cells that FloPy writes, for tests of times, solvers and transport."""

import flopy
import numpy as np
from models.modflow import sites

COLUMNS = 12
FIELD = np.random.default_rng(3).normal(0, 0.4, (1, COLUMNS))
KEYS = {"flow": "m.nam", "uncertain": {"array": "k", "apply": "multiply"}}
BOTH = KEYS | {"transport": "t.nam"}


def flow(folder, factor=1.0, lengths=(200.0,), rates=None, **dis):
    """Steady periods between heads of 12 and 10, with a well in column 7."""
    model = flopy.modflow.Modflow("m", exe_name=None, model_ws=folder, **dis.pop("position", {}))
    flopy.modflow.ModflowDis(
        model,
        1,
        1,
        COLUMNS,
        len(lengths),
        delr=10.0,
        delc=10.0,
        top=5.0,
        botm=0.0,
        perlen=list(lengths),
        **dis,
    )
    bound = np.ones((1, 1, COLUMNS), int)
    bound[..., [0, -1]] = -1
    flopy.modflow.ModflowBas(model, ibound=bound, strt=np.linspace(12, 10, COLUMNS)[None, None])
    flopy.modflow.ModflowLpf(model, hk=np.broadcast_to(5.0 * factor, (1, 1, COLUMNS)))
    wells = {period: [[0, 0, 6, rate]] for period, rate in enumerate(rates or [0.0])}
    flopy.modflow.ModflowWel(model, stress_period_data=wells)
    flopy.modflow.ModflowPcg(model, hclose=1e-7, rclose=1e-5)
    flopy.modflow.ModflowOc(model, stress_period_data={(at, 0): ["save head"] for at in range(len(lengths))})
    flopy.modflow.ModflowLmt(model, output_file_name="m.ftl")
    model.write_input()
    return model


def transport(model, sources, background=0.0, gcg=None, mixelm=0, species=1, **btn):
    """The first column is held at one of `sources` in each period."""
    solute = flopy.mt3d.Mt3dms(
        "t",
        exe_name=None,
        modflowmodel=model,
        model_ws=model.model_ws,
        version="mt3d-usgs",
        ftlfilename="m.ftl",
    )
    second = {"sconc2": 0.0} if species == 2 else {}
    flopy.mt3d.Mt3dBtn(
        solute, prsity=0.25, sconc=background, ncomp=species, mcomp=species, **{"nprs": -1, **second, **btn}
    )
    flopy.mt3d.Mt3dAdv(solute, mixelm=mixelm)
    flopy.mt3d.Mt3dDsp(solute, al=5.0)
    held = {at: [(0, 0, 0, value, -1, *[value, 0.0] * (species == 2))] for at, value in enumerate(sources)}
    flopy.mt3d.Mt3dSsm(solute, stress_period_data=held, mxss=20)
    flopy.mt3d.Mt3dGcg(solute, **{"cclose": 1e-6, **(gcg or {})})
    solute.write_input()


def direct(folder):
    """The times and the concentrations (times, columns) of a run of the executables."""
    sites.run("mfnwt", folder, "m.nam")
    sites.run("mt3dusgs", folder, "t.nam")
    times, values = sites.saved(folder / "MT3D001.UCN")
    return times, values[:, 0, 0]


def concentrations(column, *times):
    return "kind,row,column,time,value,std\n" + "".join(
        f"concentration,1,{column},{time},1,1\n" for time in times
    )


def script(folder, name, *lines):
    """A program in `folder`, made of shell commands."""
    folder.mkdir(exist_ok=True)
    (folder / name).write_text("\n".join(["#!/bin/sh", *lines, ""]))
    (folder / name).chmod(0o755)
