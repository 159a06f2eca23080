"""Flows, differences, durations, masses and particles, against direct runs that FloPy wrote and read."""

import flopy
import numpy as np
import pytest
from models.modflow import catchment, sites
from models.modflow.sites import FIELD

from postrisk_mpi.case.context import Declared
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats import units
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.quantities import _time_beyond
from postrisk_mpi.models.modflow.series import Series

pytestmark = pytest.mark.modflow

ROW, K = FIELD.reshape(1, -1), {"array": "k", "apply": "multiply"}
LABELS = {
    "riv": "RIVER LEAKAGE",
    "ghb": "HEAD DEP BOUNDS",
    "drn": "DRAINS",
    "wel": "WELLS",
    "rch": "RECHARGE",
}
LABELS |= {"evt": "              ET", "chd": "CONSTANT HEAD", "sfr": "STREAM LEAKAGE"}


class Site:
    """The model as the user has it, and a direct run with the field in it."""

    def __init__(self, folder, six, transport=False, **options):
        write, self.six, self.direct = catchment.six if six else catchment.classic, six, folder / "direct"
        write(folder / "model", transport=transport, **options)
        self.flow = write(
            self.direct,
            lambda name, value, *_: value * np.exp(FIELD) if name == "k" else value,
            transport,
            **options,
        )
        sites.run(*(("mf6", self.direct) if six else ("mfnwt", self.direct, "m.nam")))
        self.times, self.heads = sites.saved(self.direct / "m.hds")
        self.keys = {"folder": str(folder / "model"), "flow": "mfsim.nam" if six else "m.nam", "uncertain": K}

    def outflows(self, package):
        return catchment.outflows(self.direct, package if self.six else LABELS[package])

    def stream(self):
        """The flow out of each reach, and its stage, as (step, reach)."""
        if not self.six:
            found = flopy.utils.SfrFile(self.direct / "m.sfr.out").get_dataframe()
            return (found[key].to_numpy().reshape(-1, 6) for key in ("Qout", "stage"))
        with flopy.utils.CellBudgetFile(self.direct / "m.sfr.cbc", precision="double") as file:
            inner = [one["q"][one["node2"] > one["node"]] for one in file.get_data(text="FLOW-JA-FACE")]
            last = [one["q"][-1:] for one in file.get_data(text="EXT-OUTFLOW")]
        return -np.hstack([inner, last]), sites.saved(self.direct / "m.stage", "stage")[1].reshape(-1, 6)


@pytest.fixture(scope="module", params=["mf6", "lpf", "lpf in fixed format", "upw"])
def site(request, tmp_path_factory):
    options = {"lpf in fixed format": {"free": False}, "upw": {"package": "upw"}}.get(request.param, {})
    options = {"even": True} if request.param == "mf6" else options  # or MODPATH could not run it directly
    return Site(tmp_path_factory.mktemp("site"), request.param == "mf6", **options)


def test_the_exchange_with_each_package_is_a_datum(site, load):
    rows = "".join(f"outflow,{package},{time},0,1\n" for package in LABELS for time in (100, 150, 600))
    found = load("kind,package,time,value,std\n" + rows, **site.keys).forward(ROW).values[0]
    expected = np.ravel([site.outflows(package).sum(axis=(1, 2, 3))[[0, 1, -1]] for package in LABELS])
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)
    assert found[0] > 0 > found[12]  # the river drains the aquifer, and recharge feeds it


def test_streamflow_and_stage_are_data(site, load):
    rows = "".join(
        f"{kind},{reach},{time},0,1\n"
        for kind in ("streamflow", "stage")
        for reach in (2, 6)
        for time in (100, 600)
    )
    found = load("kind,reach,time,value,std\n" + rows, **site.keys).forward(ROW).values[0]
    expected = np.ravel([values[[0, -1]][:, [1, 5]].T for values in site.stream()])
    np.testing.assert_allclose(
        found, expected, rtol=1e-7 if site.six else 1e-4
    )  # the listing has five digits


def test_named_outputs_and_differences_are_data(site, load):
    upper = {"boundname": "upper"} if site.six else {"cells": [[1, 2, 7], [1, 3, 7]]}
    outputs = {
        "Upper": {"kind": "outflow", "package": "riv", **upper},
        "down": {"kind": "flow", "layers": [1, 2], "to": {"layers": [3]}},
        "east": {
            "kind": "flow",
            "cells": [[3, 3, 6]],
            "to": {
                "blocks": [
                    {"layers": [2, 2], "rows": [1, 5], "columns": [1, 8]},
                    *({"layers": [3, 3], "rows": [i, i], "columns": [1, 8]} for i in (2, 4)),
                ],
                "cells": [[3, 3, 5], [3, 3, 7]],
            },
        },
        "gradient": {"kind": "head_difference", "cells": [[3, 3, 6], [1, 3, 6]]},
    }
    rows = (
        "upper,,,,600,\ndown,,,,100,\neast,,,,100,\ngradient,,,,600,\nwell,3,3,6,600,300\nupper,,,,600,100\n"
    )
    data = "name,layer,row,column,time,since\n" + rows
    data = "".join(
        f"{line},{'value,std' if not at else '0,1'}\n" for at, line in enumerate(data.splitlines())
    )
    found = load(data, outputs=outputs, **site.keys).forward(ROW).values[0]
    river, well = site.outflows("riv")[:, 0, 1:3, 6].sum(axis=1), site.heads[:, 2, 2, 5]
    # In the steady period, what flows into the lowest layer or the well's cell leaves through its boundaries.
    down = site.outflows("ghb")[0, 2].sum() + 40.0
    expected = [
        river[-1],
        down,
        -40.0,
        well[-1] - site.heads[-1, 0, 2, 5],
        well[-1] - well[2],
        river[-1] - river[0],
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_a_change_since_a_date_and_flows_in_other_units_are_read(site, load):
    rows = "outflow,riv,2021-08-23,2020-04-10,0,1\n"
    model = load("kind,package,date,since,value,std\n" + rows, start="2020-01-01", **site.keys)
    river = site.outflows("riv").sum(axis=(1, 2, 3))
    assert model.forward(ROW).values[0, 0] == pytest.approx(river[-1] - river[0], rel=1e-4)
    factors = [float(units.factor(unit, "m3/d")) for unit in ("ML/d", "L/s", "gpm", "MGD", "cfs")]
    assert factors == pytest.approx([1000, 86.4, 5.450993, 3785.412, 2446.576])


def test_quantities_reduce_flows_and_heads_over_a_window(site, load):
    river, well = site.outflows("riv").sum(axis=(1, 2, 3)), site.heads[:, 2, 2, 5]
    lengths, fine = np.diff(site.times, prepend=0.0), np.linspace(100, 600, 500_001)
    limit = (well[2] + 3 * well[3]) / 4
    expected = [
        ({"kind": "lowest_outflow", "package": "riv"}, river.min()),
        ({"kind": "highest_outflow", "package": "riv", "during": [300, 600]}, river[3:].max()),
        ({"kind": "mean_outflow", "package": "riv"}, river @ lengths / 600),
        ({"kind": "lowest_streamflow", "cells": [[1, 5, 7]]}, next(iter(site.stream()))[:, 5].min()),
        (
            {"kind": "highest_head", "cells": [[3, 3, 6]], "during": [350, 600]},
            np.interp(350, site.times, well),
        ),
        (
            {"kind": "time_below", "of": "head", "limit": limit, "cells": [[3, 3, 6]]},
            500 * np.mean(np.interp(fine, site.times, well) < limit),
        ),
    ]
    for quantity, value in expected:
        assert load(quantity=quantity, **site.keys).quantity(ROW).values[0] == pytest.approx(
            value, rel=1e-4
        ), quantity


def test_a_duration_counts_the_time_in_which_any_cell_is_past_the_limit():
    values = np.array([[0.0, 4.0], [4.0, 0.0]])
    series = Series(np.arange(2), np.array([10.0, 20.0]), values, np.zeros(2), np.zeros(2, bool))
    assert _time_beyond(series, 0.0, np.inf, 1.0, 3.0) == 2.5 + 2.5 + 2.5
    assert _time_beyond(series, 0.0, 15.0, 1.0, 1.0) == 7.5 + 5.0


@pytest.mark.parametrize("weak_sinks", ["stop", "pass"])
def test_particles_take_the_time_that_modpath_gives(site, load, weak_sinks):
    starts = [(0, 1, 1), (0, 2, 1), (1, 3, 2)]
    path = flopy.modpath.Modpath7(
        "p", flowmodel=site.flow, model_ws=site.direct, exe_name=find_executable(["mp7"])
    )
    flopy.modpath.Modpath7Bas(
        path, porosity=0.03, defaultiface={"RCHA": 6, "EVTA": 6} if site.six else {"RECHARGE": 6, "ET": 6}
    )
    group = flopy.modpath.ParticleGroup(particledata=flopy.modpath.ParticleData(starts, structured=True))
    sinks = "stop_at" if weak_sinks == "stop" else "pass_through"
    flopy.modpath.Modpath7Sim(
        path,
        simulationtype="endpoint",
        weaksinkoption=sinks,
        weaksourceoption="pass_through",
        particlegroups=[group],
    )
    path.write_input()
    sites.run("mp7", site.direct, "p.mpsim")
    ends = flopy.utils.EndpointFile(site.direct / "p.mpend").get_alldata()
    times = np.where(ends["status"] > 1, ends["time"], np.inf)
    assert np.isfinite(times).any()

    keys = site.keys | {
        "uncertain": [K, {"package": "mp7", "array": "porosity", "parameter": "n", "apply": "multiply"}]
    }
    quantity = {"cells": (np.array(starts) + 1).tolist(), "porosity": 0.02, "weak_sinks": weak_sinks}
    declared, row = Declared(scalars=("n",)), np.append(ROW, [[1.5]], axis=1)
    model = load(quantity=quantity | {"kind": "travel_time"}, declared=declared, **keys)
    assert model.quantity(row).values[0] == pytest.approx(times.min(), rel=1e-4)
    last = np.array(np.unravel_index(ends["node"][times.argmin()], sites.SHAPE)) + 1
    model = load(
        quantity=quantity | {"kind": "captured_share", "to": {"cells": [last.tolist()]}},
        declared=declared,
        **keys,
    )
    share, ending = model.quantity(row).values[0], np.mean(ends["node"] == ends["node"][times.argmin()])
    assert share == ending or (weak_sinks == "pass" and share > ending)  # others may cross that cell


def test_particles_on_an_uneven_grid_take_as_long_under_both_programs(tmp_path, load):
    """The two formulate streams and vertical flow a little differently."""
    quantity, times = {"kind": "travel_time", "cells": [[1, 3, 2]], "porosity": 0.03}, []
    for write, flow in ((catchment.six, "mfsim.nam"), (catchment.classic, "m.nam")):
        write(tmp_path / flow)
        times += [*load(folder=flow, flow=flow, uncertain=K, quantity=quantity).quantity(ROW).values]
    assert np.isfinite(times[0]) and times[0] == pytest.approx(times[1], rel=0.02)


def test_a_budget_for_modpath_has_no_half_of_a_flow_that_reads_as_nan(tmp_path):
    path = Site(tmp_path, six=True).direct / "m.cbc"

    def flows():
        return np.concatenate([term.flows for term in budget.read_terms(path.read_bytes(), double=True)])

    before = flows()
    budget.without_single_nans(path)
    assert np.isnan(before.view("<f4")).any() and not np.isnan(flows().view("<f4")).any()
    np.testing.assert_allclose(flows(), before, rtol=2e-9)


@pytest.mark.parametrize("six", [True, False])
def test_the_mass_that_arrives_is_that_of_the_programs_own_budget(tmp_path, load, six):
    site = Site(tmp_path, six, transport=True)
    if six:
        with flopy.utils.CellBudgetFile(site.direct / "t.cbc", precision="double") as file:
            terms = file.get_data(text="SOURCE-SINK MIX")
        drains = np.ravel_multi_index(([0, 0], [1, 2], [3, 3]), sites.SHAPE) + 1
        rates = [-one["q"][np.isin(one["node"], drains) & (one["node2"] <= 2)] for one in terms]
        # Those cells also lose water to evapotranspiration, which takes no solute with it here.
        expected = np.diff(site.times, prepend=0.0) @ [rate.sum() for rate in rates]
    else:
        sites.run("mt3dusgs", site.direct, "t.nam")
        line = [line for line in (site.direct / "t.list").read_text().splitlines() if "DRAINS:" in line][-1]
        expected = -float(line.split()[-1])
    keys = site.keys | ({} if six else {"transport": "t.nam"})
    found = load(quantity={"kind": "mass", "package": "drn"}, **keys).quantity(ROW).values[0]
    assert expected > 100 and found == pytest.approx(expected, rel=2e-4)
    with pytest.raises(InputError, match="leaves solute behind"):
        load(quantity={"kind": "mass", "package": "evt", "layers": [1]}, **keys)


@pytest.mark.parametrize(
    ("quantity", "said"),
    [
        ({"kind": "lowest_outflow", "package": "riv", "cells": [[2, 2, 2]]}, "has no boundary there"),
        ({"kind": "lowest_outflow", "package": "maw"}, "no package 'maw'"),
        ({"kind": "lowest_outflow", "package": "riv", "boundname": "middle"}, "boundname"),
        ({"kind": "travel_time", "layers": [1], "porosity": 0.1, "release": 700}, "time 700 is outside"),
        ({"kind": "lowest_streamflow"}, "6 reaches match"),
        ({"kind": "lowest_streamflow", "segment": 9, "reach": 1}, "no segments|no reach 1 in segment 9"),
        ({"kind": "lowest_stage", "reach": 7}, "no reach matches.* from 1 to 6"),
        ({"kind": "mean_flow", "layers": [1], "to": {"layers": [3]}}, "do not touch"),
        ({"kind": "lowest_head", "layers": [1], "during": [0, 700]}, "time 700 is outside the run"),
    ],
)
def test_a_place_without_such_a_flow_is_refused(site, load, quantity, said):
    with pytest.raises(InputError, match=said):
        load(quantity=quantity, **site.keys)
