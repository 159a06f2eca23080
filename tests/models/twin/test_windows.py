"""An extreme over time has a pathway for each time, and a guided run follows them all."""

import contextlib
import math
from dataclasses import replace

import flopy
import numpy as np
import pytest
from problems import solve
from scipy import stats

from postrisk_mpi.case.load import load_case
from postrisk_mpi.models.twin.windows import MOST_BRANCHES, windows
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.guided.scales import Progress
from postrisk_mpi.smc.state import Context

LIMIT = 13.0
CASE = f"""
hazard = {{ above = {LIMIT} }}
sampler = {{ twin = true, budget = 120, twin_budget = 30000 }}

[prior]
kind = "independent"
parameters = [
  {{ name = "rain", distribution = "lognorm", s = 0.07 }},
  {{ name = "flood", distribution = "norm", scale = 0.7 }},
]

[model]
kind = "modflow"
folder = "model"
flow = "mfsim.nam"
uncertain = [
  {{ package = "wel", array = "q", periods = [1], parameter = "rain", apply = "multiply" }},
  {{ package = "ghb", array = "bhead", periods = [2], parameter = "flood", apply = "add" }},
]
quantity = {{ kind = "highest_head", cells = [[1, 1, 1]] }}
"""
# The head is 10 + 2 rain in the first period, and 10 + flood in the second. The first is nearly always the
# higher, and the second is 2,600 times likelier to reach the limit.
EXACT = stats.norm.sf(math.log(1.5) / 0.07) + stats.norm.sf(3.0 / 0.7)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-seasons")
    simulation = flopy.mf6.MFSimulation(sim_ws=folder / "model")
    flopy.mf6.ModflowTdis(simulation, nper=2, perioddata=[(1, 1, 1)] * 2)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(model, nrow=1, ncol=2, top=1.0, botm=0.0)
    flopy.mf6.ModflowGwfic(model, strt=10.0)
    flopy.mf6.ModflowGwfnpf(model)
    flopy.mf6.ModflowGwfwel(model, stress_period_data={0: [((0, 0, 0), 2.0)], 1: [((0, 0, 0), 0.0)]})
    flopy.mf6.ModflowGwfghb(model, stress_period_data={at: [((0, 0, 0), 10.0, 1.0)] for at in (0, 1)})
    simulation.write_simulation(silent=True)
    (folder / "case.toml").write_text(CASE)
    with contextlib.closing(load_case(folder / "case.toml")) as loaded:
        yield loaded


@pytest.mark.modflow
def test_a_time_that_is_seldom_the_highest_but_varies_much_is_followed(case):
    outcomes = [solve(case.problem, case.settings, seed, kind=recipes.choose)[0] for seed in range(3)]
    assert all(outcome.evaluations.twin for outcome in outcomes)
    ratios = np.exp([outcome.hazards[0].log_probability for outcome in outcomes]) / EXACT
    assert (ratios > 0.5).all() and (ratios < 2.0).all(), ratios


@pytest.mark.modflow
def test_stored_levels_that_follow_other_branches_start_again(case):
    engine = recipes.choose(Context(case.problem, case.settings, Team.alone(), 1))
    first = engine.start()
    for branches, goes_on in ((1, False), (2, True)):
        state = replace(first, step="pilot", aim=replace(first.aim, progress=Progress.plain(branches)))
        assert (engine.resume(state) is not None) == goes_on


@pytest.mark.parametrize("groups", [1, 3, 32])
@pytest.mark.parametrize("moments", [1, 7, 256, 257, 3653])
def test_every_moment_is_in_one_window(moments, groups):
    spans = windows(moments, groups)
    assert min(moments, MOST_BRANCHES // groups // 2) <= len(spans) <= MOST_BRANCHES // groups
    assert np.concatenate([np.unique(span) for span in spans]).tolist() == list(range(moments))
