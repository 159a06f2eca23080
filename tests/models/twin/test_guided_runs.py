"""Whole guided runs of MODFLOW 6, on an unconfined strip whose heads are known cell by cell."""

import math
import os
import shutil
import signal

import flopy
import numpy as np
import pytest
import support
import toy

import postrisk_mpi
from postrisk_mpi.case.load import load_case
from postrisk_mpi.report import write_report

pytestmark = pytest.mark.modflow

CELLS, SIZE, K, RATE, OUTLET = 30, 10.0, 5.0, 20.0, 10.0
STD, LENGTH, WELL, MEASURED, ERROR = 0.6, 60.0, 15, 16.0, 0.5
CASE = f"""
prior = {{ kind = "field", mean = 0.0, std = {STD}, length = {LENGTH} }}
data = {{ file = "heads.csv" }}
hazard = {{ above = 27.0 }}
sampler = {{ budget = 300, twin_budget = 30000 }}

[model]
kind = "modflow"
folder = "model"
flow = "mfsim.nam"
uncertain = {{ array = "k", apply = "multiply" }}
quantity = {{ kind = "highest_head", cells = [[1, 1, 1]] }}
"""


def write_case(folder):
    """Water is injected at one end, and leaves at the other."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder / "model")
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, linear_acceleration="bicgstab", outer_dvclose=1e-7, inner_dvclose=1e-8)
    model = flopy.mf6.ModflowGwf(simulation, modelname="strip", newtonoptions="newton")
    flopy.mf6.ModflowGwfdis(model, nrow=1, ncol=CELLS, delr=SIZE, delc=SIZE, top=100.0, botm=0.0)
    flopy.mf6.ModflowGwfic(model, strt=20.0)
    flopy.mf6.ModflowGwfnpf(model, icelltype=1, k=K)
    flopy.mf6.ModflowGwfwel(model, stress_period_data=[((0, 0, 0), RATE)])
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 0, CELLS - 1), OUTLET)])
    simulation.write_simulation(silent=True)
    (folder / "heads.csv").write_text(f"layer,row,column,value,std\n1,1,{WELL + 1},{MEASURED},{ERROR}\n")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


@pytest.fixture(scope="module")
def reference():
    """The heads at the inlet for a million draws from the prior, and their weights in the posterior."""
    random, memory = np.random.default_rng(1), math.exp(-SIZE / LENGTH)
    field = STD * random.normal(size=1_000_000)
    heads = np.full(len(field), OUTLET)
    for cell in range(CELLS - 2, -1, -1):
        below, field = field, memory * field + STD * math.sqrt(1 - memory**2) * random.normal(size=len(field))
        conductivity = 2 * K / (np.exp(-below) + np.exp(-field))
        heads = (heads + np.sqrt(heads**2 + 4 * RATE / conductivity)) / 2  # with the upstream thickness
        if cell == WELL:
            weights = np.exp(-0.5 * ((heads - MEASURED) / ERROR) ** 2)
    return heads, weights / weights.sum()


def assert_near(found, weights):
    exact, its_error = weights.sum(), np.linalg.norm(weights) / weights.sum()
    assert exact < 0.01
    assert abs(math.log(found.probability / exact)) < 4 * math.hypot(found.cov, its_error) < 1.0


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    case = write_case(tmp_path_factory.mktemp("strip"))
    return case, postrisk_mpi.run(case, case.parent / "run")


def test_a_few_hundred_runs_give_the_probability_and_a_report(finished, reference):
    (case, summary), (heads, weights) = finished, reference
    assert_near(summary.hazards[0], weights[heads >= 27.0])
    assert summary.evaluations.runs <= 300 and summary.evaluations.twin > 25_000 and not summary.warnings
    assert summary.diagnostics["twin_mismatch"] < 1e-3
    assert "twin" in write_report(case.parent / "run").read_text()


def test_another_threshold_keeps_the_posterior(finished, reference, tmp_path):
    (case, first), (heads, weights), lines = finished, reference, []
    out = shutil.copytree(case.parent / "run", tmp_path / "run")
    summary = postrisk_mpi.run(case, out, overrides={"hazard.above": 28.0}, progress=lines.append)
    assert_near(summary.hazards[0], weights[heads >= 28.0])
    assert summary.log_evidence == first.log_evidence and summary.evaluations.runs <= 300
    assert not any(" posterior " in line and "exponent" in line for line in lines)


@pytest.mark.mpi
def test_a_run_that_stops_while_real_runs_are_waiting_gives_the_same_bits_on_two_ranks(finished, tmp_path):
    case, _ = finished

    def stop(line):
        if "risk 2:" in line:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(postrisk_mpi.Stopped):
        postrisk_mpi.run(case, tmp_path / "run", progress=stop)
    assert b"guided.waiting.0.states" in (tmp_path / "run/checkpoints/repeat-0001-latest.h5").read_bytes()
    done = support.postrisk("run", case, "--out", tmp_path / "run", ranks=2)
    assert done.returncode == 0, done.stderr
    one, two = (toy.summary(folder / "run") for folder in (case.parent, tmp_path))
    assert one == two


@pytest.mark.parametrize(("join", "reduce"), [("any_of", np.max), ("all_of", np.min)])
def test_the_twin_of_a_joined_hazard_has_the_models_margin_and_its_gradient(tmp_path, join, reduce):
    low = 'quantity = { kind = "lowest_head", cells = [[1, 1, 5], [1, 1, 9]] }\nbelow = 12.0\n'
    write_case(tmp_path).write_text(f'{CASE}[forecasts.low]\n{low}[forecasts.j]\n{join} = ["main", "low"]\n')
    case = load_case(tmp_path / "case.toml", forecast="j")
    rows, step = np.split(np.random.default_rng(1).normal(size=(5, CELLS)), [4])
    twin, real = case.model.twin(), case.model.quantity(rows).values
    runs = twin.run(rows, True)
    gradient = runs.pull_back(np.zeros((4, 1)), np.tile([1.0, 2.0], (4, 1)))
    ahead, behind = (twin.run(rows + sign * 1e-3 * step, True).branches @ [1.0, 2.0] for sign in (1, -1))
    case.close()
    assert twin.reduction == {np.max: "highest", np.min: "lowest"}[reduce]
    np.testing.assert_allclose(reduce(runs.branches, axis=1), real, atol=1e-4)
    np.testing.assert_allclose(gradient @ step[0], (ahead - behind) / 2e-3, rtol=0.01)


def test_check_says_how_close_the_twin_is_and_why_there_is_none(tmp_path, capsys):
    case = write_case(tmp_path)
    assert toy.command("check", case, "--draws", 5) == 0
    said = capsys.readouterr().out
    assert "rank correlation of 1.000" in said and "With 30,000 gradients, expect a relative error" in said
    case.write_text(CASE.replace("twin_budget = 30000", "twin = false"))
    assert toy.command("check", case, "--draws", 5) == 0
    assert "No twin guides the run, because sampler.twin is false" in capsys.readouterr().out
