"""A small catchment with every kind of boundary, written and read by FloPy as a reference.

`changed(name, value, period, cell)` may give another value for any number that postrisk can make uncertain.
"""

import flopy
import numpy as np
from models.modflow import sites
from models.modflow.sites import ACTIVE, BOTTOMS, HEIGHTS, SHAPE, WIDTHS, K

PERIODS = [(100.0, 1, 1.0), (200.0, 2, 1.0), (300.0, 3, 1.2)]
RIVER = [((0, 1, 6), "upper"), ((0, 2, 6), "upper"), ((0, 3, 6), "lower")]
STREAM = [(0, 4, column) for column in range(1, 7)]
WELLS = {0: [((2, 2, 5), -40.0), ((1, 1, 2), 20.0)], 2: [((1, 1, 2), 30.0), ((2, 2, 5), -150.0)]}
FIXED = [(0, row, 0) for row in range(5)]


def as_given(name, value, period=None, cell=None):
    return value


def _by_period(rows):
    """Every period's list, so that the reference does not rest on lists being reused."""
    return {period: rows(period) for period in range(len(PERIODS))}


def _without_repeats(data):
    same = [
        at for at in data if at and np.array_equal(np.array(data[at], object), np.array(data[at - 1], object))
    ]
    return {period: rows for period, rows in data.items() if period not in same}


def lists(changed):
    """By package and period, each boundary's cell and numbers."""

    def rows(package, cells, **columns):
        return _by_period(
            lambda period: [
                [
                    cell,
                    *(changed(f"{package} {name}", value, period, cell) for name, value in columns.items()),
                ]
                for cell in cells
            ]
        )

    wells = _by_period(
        lambda period: [[cell, changed("wel q", rate, period, cell)] for cell, rate in WELLS[period // 2 * 2]]
    )
    found = {
        "wel": wells,
        "riv": rows("riv", [cell for cell, _ in RIVER], stage=26.0, cond=30.0, rbot=24.0),
        "ghb": rows("ghb", [(2, row, 7) for row in range(5)], bhead=26.5, cond=8.0),
        "drn": rows("drn", [(0, 1, 3), (0, 2, 3)], elev=26.0, cond=5.0),
        "chd": rows("chd", FIXED, head=28.0),
    }
    return {package: _without_repeats(data) for package, data in found.items()}


def arrays(changed, name, value):
    return _without_repeats(_by_period(lambda period: changed(name, np.full(SHAPE[1:], value), period)))


def _grid(changed, name, value):
    return changed(name, np.broadcast_to(value, SHAPE).astype(float))


def six(folder, changed=as_given, transport=False, external=None, even=False):
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, time_units="days", nper=3, perioddata=PERIODS)
    flow = flopy.mf6.ModflowGwf(simulation, modelname="m", save_flows=changed is not as_given)
    sites._solver(simulation, flow)
    sites._dis(flopy.mf6.ModflowGwfdis, flow)
    if even:
        flow.dis.delr, flow.dis.delc = 35.0, 30.0
    flopy.mf6.ModflowGwfic(flow, strt=27.0)
    flopy.mf6.ModflowGwfnpf(
        flow, icelltype=[1, 0, 0], k=_grid(changed, "k", K), k33=_grid(changed, "k33", 0.3)
    )
    storage = {name: _grid(changed, name, value) for name, value in (("ss", 1e-3), ("sy", 0.2))}
    flopy.mf6.ModflowGwfsto(flow, iconvert=[1, 0, 0], **storage, steady_state={0: True}, transient={1: True})
    data = lists(changed)
    named = {
        at: [[*row, name] for row, (_, name) in zip(rows, RIVER, strict=True)]
        for at, rows in data.pop("riv").items()
    }
    flopy.mf6.ModflowGwfriv(flow, stress_period_data=named, boundnames=True)
    salted = {at: [[*row, changed("wel salt", 50.0)] for row in rows] for at, rows in data.pop("wel").items()}
    flopy.mf6.ModflowGwfwel(flow, stress_period_data=salted, auxiliary=["salt"], pname="wells")
    for package, rows in data.items():
        getattr(flopy.mf6, f"ModflowGwf{package}")(flow, stress_period_data=rows)
    flopy.mf6.ModflowGwfrcha(flow, recharge=arrays(changed, "rch recharge", 5e-4))
    flopy.mf6.ModflowGwfevta(
        flow, surface=29.0, rate=arrays(changed, "evt rate", 4e-4), depth=arrays(changed, "evt depth", 4.0)
    )
    reaches = [
        (
            at,
            cell,
            25.0,
            2.0,
            0.002,
            26.5 - 0.05 * at,
            1.0,
            changed("sfr rhk", 0.2),
            0.03,
            1 + (0 < at < 5),
            1.0,
            0,
            "brook",
        )
        for at, cell in enumerate(STREAM)
    ]
    flopy.mf6.ModflowGwfsfr(
        flow,
        nreaches=6,
        packagedata=reaches,
        connectiondata=[[at, *[at - 1] * (at > 0), *[-at - 1] * (at < 5)] for at in range(6)],
        perioddata=_without_repeats(_by_period(lambda at: [(0, "inflow", changed("sfr inflow", 200.0, at))])),
        unit_conversion=86400.0,
        boundnames=True,
        stage_filerecord="m.stage",
        budget_filerecord="m.sfr.cbc",
    )
    saved = [("HEAD", "ALL"), ("BUDGET", "ALL")]
    flopy.mf6.ModflowGwfoc(flow, head_filerecord="m.hds", budget_filerecord="m.cbc", saverecord=saved)
    if transport:
        _gwt(simulation, changed)
    if external:
        flow.wells.set_all_data_external(binary=external == "binary")
        flow.rcha_0.set_all_data_external(binary=external == "binary")
    simulation.write_simulation(silent=True)
    return flow


def grid_arrays(flow, conductance=1.0):
    """A second river, as arrays of the whole grid. It moves in the second period."""

    def arrays(first, second):
        values = np.full((2, *SHAPE), 3e30)
        values[0, 0, 1:4, 1] = first
        values[1, 0, 2:4, 4] = second
        return dict(enumerate(values))

    given = {"stage": arrays(28.5, 29.0), "cond": arrays(12.0, [5.0, 9.0]), "rbot": arrays(24.0, 25.0)}
    given["cond"] = {
        at: np.where(cond < 1e30, cond * conductance, cond) for at, cond in given["cond"].items()
    }
    return flopy.mf6.ModflowGwfrivg(flow, **given, pname="canal", filename="m.rivg")


def _gwt(simulation, changed):
    model = flopy.mf6.ModflowGwt(simulation, modelname="t", save_flows=True)
    sites._solver(simulation, model)
    sites._dis(flopy.mf6.ModflowGwtdis, model)
    flopy.mf6.ModflowGwtic(model, strt=0.0)
    flopy.mf6.ModflowGwtadv(model)
    flopy.mf6.ModflowGwtdsp(model, alh=_grid(changed, "alh", 10.0), ath1=1.0, xt3d_off=True)
    given = {"porosity": 0.1, "distcoef": 1e-5, "bulk_density": 1800.0, "decay": 1e-3, "decay_sorbed": 5e-4}
    given = {name: _grid(changed, name, value) for name, value in given.items()}
    flopy.mf6.ModflowGwtmst(model, sorption="linear", first_order_decay=True, **given)
    flopy.mf6.ModflowGwtssm(model, sources=[("wells", "AUX", "salt")])
    flopy.mf6.ModflowGwtcnc(model, stress_period_data=[[(0, 2, 2), changed("cnc conc", 100.0)]])
    saved = [("CONCENTRATION", "ALL"), ("BUDGET", "ALL")]
    flopy.mf6.ModflowGwtoc(
        model, concentration_filerecord="t.ucn", budget_filerecord="t.cbc", saverecord=saved
    )
    flopy.mf6.ModflowGwfgwt(simulation, exgmnamea="m", exgmnameb="t")


def classic(
    folder, changed=as_given, transport=False, package="lpf", free=True, reach_input=False, **options
):
    flow = flopy.modflow.Modflow(
        "m", version="mfnwt" if package == "upw" else "mf2005", model_ws=folder, exe_name=None, **options
    )
    lengths, steps, multipliers = map(list, zip(*PERIODS, strict=True))
    flopy.modflow.ModflowDis(
        flow, *SHAPE, nper=3, delr=WIDTHS, delc=HEIGHTS, top=30.0, botm=BOTTOMS, perlen=lengths, nstp=steps,
        tsmult=multipliers, steady=[True, False, False],
    )  # fmt: skip
    flopy.modflow.ModflowBas(flow, ibound=ACTIVE, strt=27.0, ifrefm=free)
    unit = 53 * (changed is not as_given)  # only the reference saves its budgets
    properties = {name: _grid(changed, name, value) for name, value in (("ss", 1e-3), ("sy", 0.2))}
    kind = flopy.modflow.ModflowUpw if package == "upw" else flopy.modflow.ModflowLpf
    vertical = _grid(changed, "k33", 0.3)
    vertical[2] = 3.0 / vertical[2]  # a ratio
    kind(
        flow,
        ipakcb=unit,
        laytyp=[1, 0, 0],
        layvka=[0, 0, 1],
        hk=_grid(changed, "k", K),
        vka=vertical,
        **properties,
    )
    for name, data in lists(changed).items():
        rows = {
            at: [[*cell, *values * (1 + (name == "chd"))] for cell, *values in own]
            for at, own in data.items()
        }
        saving = {} if name == "chd" else {"ipakcb": unit}
        getattr(flopy.modflow, f"Modflow{name.capitalize()}")(flow, stress_period_data=rows, **saving)
    flopy.modflow.ModflowRch(flow, ipakcb=unit, rech=arrays(changed, "rch recharge", 5e-4))
    flopy.modflow.ModflowEvt(
        flow,
        ipakcb=unit,
        surf=29.0,
        evtr=arrays(changed, "evt rate", 4e-4),
        exdp=arrays(changed, "evt depth", 4.0),
    )
    if not transport:
        _streams(flow, changed, unit, reach_input)
    if package == "upw":
        flopy.modflow.ModflowNwt(flow, headtol=1e-7, fluxtol=1e-4, maxiterout=300)
    else:
        flopy.modflow.ModflowPcg(flow, hclose=1e-6, rclose=1e-4, mxiter=200)
    saved = {
        (at, step): ["save head", "save budget"] for at, count in enumerate(steps) for step in range(count)
    }
    flopy.modflow.ModflowOc(flow, stress_period_data=saved)
    if transport:
        flopy.modflow.ModflowLmt(flow, output_file_name="m.ftl")
    flow.write_input()
    if transport:
        _mt3d(flow, changed, **({} if transport is True else transport))
    return flow


def _streams(flow, changed, unit, reach_input):
    kind, bed = flopy.modflow.ModflowSfr2, changed("sfr rhk", 0.2)
    reaches = kind.get_empty_reach_data(6)
    for at, (reach, (k, i, j)) in enumerate(zip(reaches, STREAM, strict=True)):
        values = {"k": k, "i": i, "j": j, "iseg": at // 3 + 1, "ireach": at % 3 + 1, "rchlen": 25.0}
        for key, value in (
            values | {"strtop": 26.5 - 0.05 * at, "slope": 0.002, "strthick": 1.0, "strhc1": bed}
        ).items():
            reach[key] = value

    def segments(period):
        found = kind.get_empty_segment_data(2)
        values = {"nseg": [1, 2], "icalc": 1, "outseg": [2, 0], "roughch": 0.03, "elevup": [26.5, 26.35]}
        values |= {"elevdn": [26.35, 26.2], "flow": [changed("sfr inflow", 200.0, period), 0.0]}
        for key, value in (
            values
            | {
                f"{name}{end}": one
                for name, one in (("hcond", bed), ("thickm", 1.0), ("width", 2.0))
                for end in "12"
            }
        ).items():
            found[key] = value
        return found

    data = _without_repeats(_by_period(segments))
    counts = {period: [2 if period in data else -1, 0, 0] for period in range(3)}
    kind(
        flow, nstrm=-6 if reach_input else 6, nss=2, const=86400.0, dleak=1e-6, ipakcb=unit,
        istcb2=81 if unit else 0,
        isfropt=int(reach_input), reach_data=reaches, segment_data=data, dataset_5=counts,
    )  # fmt: skip


def _mt3d(flow, changed, species=1):
    model = flopy.mt3d.Mt3dms(
        "t",
        modflowmodel=flow,
        model_ws=flow.model_ws,
        version="mt3d-usgs",
        ftlfilename="m.ftl",
        exe_name=None,
    )
    second = {"sconc2": 0.0} if species == 2 else {}
    flopy.mt3d.Mt3dBtn(
        model,
        icbund=ACTIVE,
        prsity=_grid(changed, "porosity", 0.1),
        ncomp=species,
        mcomp=species,
        dt0=10.0,
        **second,
    )
    flopy.mt3d.Mt3dAdv(model, mixelm=0)
    flopy.mt3d.Mt3dDsp(model, al=_grid(changed, "alh", 10.0))
    given = {"sp1": ("distcoef", 1e-5), "rc1": ("decay", 1e-3), "rc2": ("decay_sorbed", 5e-4)}
    given = {key + "2" * (species - 1): _grid(changed, *pair) for key, pair in given.items()}
    flopy.mt3d.Mt3dRct(
        model, isothm=1, ireact=1, igetsc=0, rhob=_grid(changed, "bulk_density", 1800.0), **given
    )
    sources = [(1, 1, 2, changed("ssm conc", 50.0), 2), (0, 2, 2, changed("ssm conc", 100.0), -1)]
    sources = [(*one[:3], 7.0, one[4], 7.0, one[3]) if species == 2 else one for one in sources]
    areal = {f"{name}{end}": 0.0 for name in ("crch", "cevt") for end in ("", "2")[:species]}
    flopy.mt3d.Mt3dSsm(model, stress_period_data={0: sources}, mxss=200, **areal)
    flopy.mt3d.Mt3dGcg(model, cclose=1e-8)
    model.write_input()


def outflows(folder, label):
    """As (step, layer, row, column)."""
    double = (folder / "mfsim.nam").exists()
    with flopy.utils.CellBudgetFile(folder / "m.cbc", precision="double" if double else "single") as file:
        return -np.array([np.ma.filled(one, 0.0) for one in file.get_data(text=label, full3D=True)])
