"""Small models that FloPy writes and reads, as references that share no code with the product.

All have three layers, uneven spacing, inactive cells, a steady period and a transient one with a well.
`factor` multiplies the horizontal conductivity.
"""

import os
import re
import subprocess
from pathlib import Path

import flopy
import numpy as np
import pytest

from postrisk_mpi.models.executables import find_executable

SHAPE = (3, 5, 8)
WIDTHS = np.array([40.0, 30, 20, 20, 25, 35, 50, 60])
HEIGHTS = np.array([50.0, 30, 20, 30, 45])
BOTTOMS = [20.0, 10.0, 0.0]
K = np.round(np.random.default_rng(1).uniform(2, 8, SHAPE), 2)
ACTIVE = np.ones(SHAPE, int)
ACTIVE[:, 0, 3:5] = 0
WELL, SPILL = (2, 2, 5), (0, 2, 2)
FIXED = [[(k, i, j), head] for k in range(3) for i in range(5) for j, head in ((0, 28.0), (7, 26.0))]
FIELD = np.random.default_rng(2).normal(0, 0.6, SHAPE)


def attempt(program, folder, *words):
    """Whether the program says that it has ended normally, and all that it prints."""
    done = subprocess.run(
        [find_executable([program]), *words],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
    )
    said = done.stdout + done.stderr
    return "normal termination" in said.lower() or "Program completed" in said, said


def version():
    """That of MODFLOW 6."""
    said = subprocess.run([find_executable(["mf6"]), "--version"], capture_output=True, text=True).stdout
    return tuple(map(int, re.search(r"(\d+)\.(\d+)\.(\d+)", said).groups()))


def needs(*oldest):
    if version() < oldest:
        pytest.skip(f"needs MODFLOW {'.'.join(map(str, oldest))}")


def run(program, folder, *words):
    ended, said = attempt(program, folder, *words)
    assert ended, said[-1000:]


def classic(
    folder, package="lpf", factor=1.0, vertical=1.0, rate=-150.0, free=True, external=False, **options
):
    """MODFLOW-2005 or NWT, with a confining bed below layer 1 unless there is transport."""
    folder = Path(folder)
    transport = options.pop("transport", None)
    version = "mfnwt" if package == "upw" else "mf2005"
    flow = flopy.modflow.Modflow(
        "m",
        version=version,
        model_ws=folder,
        exe_name=find_executable(["mfnwt"]),
        external_path="arrays" if external else None,
        **options.pop("position", {}),
    )
    bed = transport is None
    flopy.modflow.ModflowDis(
        flow,
        *SHAPE,
        nper=2,
        delr=WIDTHS,
        delc=HEIGHTS,
        top=30.0,
        laycbd=[int(bed), 0, 0],
        botm=[20.0, 19.0, 10.0, 0.0] if bed else BOTTOMS,
        perlen=[200.0, 600.0],
        nstp=[1, 4],
        tsmult=[1.0, 1.5],
        steady=[True, False],
    )
    bound = ACTIVE.copy()
    bound[:, :, [0, -1]] = -1
    start = np.broadcast_to(np.linspace(28, 26, 8), SHAPE)
    flopy.modflow.ModflowBas(
        flow, ibound=bound, strt=start, ifrefm=free, hnoflo=options.pop("hnoflo", -999.0)
    )
    if package == "bcf":
        flopy.modflow.ModflowBcf(
            flow,
            laycon=[1, 3, 0],
            hy=K * factor,
            tran=10 * K * factor,
            vcont=0.02,
            sf1=[0.2, 1e-3, 1e-3],
            sf2=0.2,
            iwdflg=1,
            wetdry=-0.1,
        )
    else:
        kind = flopy.modflow.ModflowUpw if package == "upw" else flopy.modflow.ModflowLpf
        kind(
            flow,
            laytyp=[1, 0, 0],
            chani=[1.0, -1.0, 0.8],
            hani=0.7,
            layvka=[0, 0, 1],
            hk=K * factor,
            vka=np.array([0.3, 0.3, 10.0])[:, None, None] * np.ones(SHAPE) * vertical,
            vkcb=0.05,
            ss=1e-4,
            sy=0.2,
            **options,
        )
    flopy.modflow.ModflowWel(flow, stress_period_data={0: [[*WELL, 0.0]], 1: [[*WELL, rate]]})
    flopy.modflow.ModflowRch(flow, rech=5e-4)
    if package == "upw":
        flopy.modflow.ModflowNwt(flow, headtol=1e-7, fluxtol=1e-4, maxiterout=300)
    else:
        flopy.modflow.ModflowPcg(flow, hclose=1e-7, rclose=1e-4, mxiter=200)
    saved = {(period, step): ["save head"] for period, steps in enumerate((1, 4)) for step in range(steps)}
    flopy.modflow.ModflowOc(flow, stress_period_data=saved)
    if transport is not None:
        flopy.modflow.ModflowLmt(flow, output_file_name="m.ftl")
    flow.write_input()
    if transport is not None:
        _mt3d(flow, folder, **transport)


def _mt3d(flow, folder, species=1, **options):
    model = flopy.mt3d.Mt3dms(
        "t",
        modflowmodel=flow,
        model_ws=folder,
        version="mt3d-usgs",
        ftlfilename="m.ftl",
        exe_name=find_executable(["mt3dusgs"]),
    )
    bound, start = ACTIVE.copy(), np.zeros(SHAPE)
    bound[SPILL], start[SPILL] = -1, 100.0
    extra = {"sconc2": start / 4} if species == 2 else {}
    flopy.mt3d.Mt3dBtn(
        model,
        icbund=bound,
        sconc=start,
        prsity=0.1,
        nprs=-1,
        ncomp=species,
        mcomp=species,
        **extra,
        **options,
    )
    flopy.mt3d.Mt3dAdv(model, mixelm=-1, percel=0.5)
    flopy.mt3d.Mt3dDsp(model, al=10.0, trpv=0.1)
    flopy.mt3d.Mt3dSsm(model, crch=0.0, **({"crch2": 0.0} if species == 2 else {}))
    flopy.mt3d.Mt3dGcg(model, cclose=1e-7)
    model.write_input()


def six(
    folder, factor=1.0, others=1.0, gwt=None, layered=False, external=None, newton=False, rate=-150.0, **npf
):
    """MODFLOW 6. `gwt` is "same" or "second"; a second simulation goes into ../transport."""
    folder = Path(folder)
    simulation = _simulation(folder)
    flow = flopy.mf6.ModflowGwf(
        simulation, modelname="m", save_flows=True, newtonoptions="" if newton else None
    )
    _solver(simulation, flow)
    _dis(flopy.mf6.ModflowGwfdis, flow)
    flopy.mf6.ModflowGwfic(flow, strt=27.0)
    npf = {key: value * others if key in ("k22", "k33") else value for key, value in npf.items()}
    k = list(K * factor) if layered else K * factor
    flopy.mf6.ModflowGwfnpf(
        flow, icelltype=[1, 0, 0], k=k, save_specific_discharge=True, save_saturation=True, **npf
    )
    if layered:
        flow.npf.k.make_layered()
    if external:
        flow.npf.k.store_as_external_file("k.dat", binary=external == "binary")
    flopy.mf6.ModflowGwfsto(
        flow, iconvert=[1, 0, 0], ss=1e-4, sy=0.2, steady_state={0: True}, transient={1: True}
    )
    flopy.mf6.ModflowGwfchd(flow, stress_period_data=FIXED)
    flopy.mf6.ModflowGwfwel(flow, stress_period_data={1: [[WELL, rate]]})
    flopy.mf6.ModflowGwfoc(
        flow,
        head_filerecord="m.hds",
        budget_filerecord="m.cbc",
        saverecord=[("HEAD", "ALL"), ("BUDGET", "ALL")],
    )
    if gwt:
        second = simulation if gwt == "same" else _simulation(folder.parent / "transport")
        model = flopy.mf6.ModflowGwt(second, modelname="t")
        _solver(second, model)
        _dis(flopy.mf6.ModflowGwtdis, model)
        flopy.mf6.ModflowGwtic(model, strt=0.0)
        flopy.mf6.ModflowGwtadv(model)
        flopy.mf6.ModflowGwtdsp(model, alh=10.0, ath1=1.0, xt3d_off=True)
        flopy.mf6.ModflowGwtmst(model, porosity=0.1)
        flopy.mf6.ModflowGwtssm(model)
        flopy.mf6.ModflowGwtcnc(model, stress_period_data=[[SPILL, 100.0]])
        flopy.mf6.ModflowGwtoc(model, concentration_filerecord="t.ucn", saverecord=[("CONCENTRATION", "ALL")])
        if gwt == "same":
            flopy.mf6.ModflowGwfgwt(simulation, exgmnamea="m", exgmnameb="t")
        else:
            links = [("GWFHEAD", f"../{folder.name}/m.hds"), ("GWFBUDGET", f"../{folder.name}/m.cbc")]
            flopy.mf6.ModflowGwtfmi(model, packagedata=links)
            second.write_simulation(silent=True)
    simulation.write_simulation(silent=True)


def _simulation(folder):
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, time_units="days", nper=2, perioddata=[(200, 1, 1), (600, 4, 1.5)])
    return simulation


def _solver(simulation, model):
    solver = flopy.mf6.ModflowIms(
        simulation,
        filename=f"{model.name}.ims",
        outer_dvclose=1e-8,
        inner_dvclose=1e-9,
        outer_maximum=200,
        linear_acceleration="bicgstab",
    )
    simulation.register_ims_package(solver, [model.name])


def _dis(kind, model):
    kind(
        model,
        nlay=3,
        nrow=5,
        ncol=8,
        delr=WIDTHS,
        delc=HEIGHTS,
        top=30.0,
        botm=BOTTOMS,
        idomain=ACTIVE,
        xorigin=1000.0,
        yorigin=2000.0,
        angrot=30.0,
        length_units="meters",
    )


def saved(path, text="head"):
    """The times and the arrays of an output file."""
    reader = flopy.utils.UcnFile(path) if path.suffix == ".UCN" else flopy.utils.HeadFile(path, text=text)
    try:
        return np.array(reader.get_times(), float), reader.get_alldata(nodata=None).astype(float)
    finally:
        reader.close()


def change(path, old, new):
    text = path.read_text()
    assert old in text, f"{old!r} is not in {path}"
    path.write_text(text.replace(old, new))


def contents(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


def as_on_windows(folder):
    """Upper-case names on disk, CRLF, and backslashes in front of the names within the files."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    for path in files:
        data = path.read_bytes()
        if b"\0" not in data:
            data = re.sub(rb"(?<=[\w.])/(?=\w+[./])", rb"\\", data)
            data = re.sub(rb"(?<=\s)(?=[A-Za-z][\w]*\.[A-Za-z_][\w.]*\s)", rb".\\", data)
            path.write_bytes(data.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    for path in sorted(folder.rglob("*"), reverse=True):
        os.rename(path, path.with_name(path.name.upper()))
