"""Whole runs of PEST projects, and what they hand back."""

import contextlib
import json
import math
import os
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas
import pytest
import support
from models.modflow import sites
from pest_projects import linear_project, pyemu
from problems import solve
from scipy import stats

from postrisk_mpi.report import assumptions
from postrisk_mpi.report.study import Study
from postrisk_mpi.smc import recipes

SMALL = "[sampler]\nbudget = 500\ntwin_budget = 12000\n"


def assert_near(outcome, probability, most):
    (point,) = outcome.hazards
    assert math.sqrt(point.variance) < most
    assert abs(point.log_probability - math.log(probability)) < 3.5 * math.sqrt(point.variance)


def run(case):
    return solve(case.problem, case.settings, kind=recipes.guided)[0]


@pytest.mark.parametrize(("name", "error", "fitted_to"), [("site.jco", 0.0, 60), ("site.jcb", 3.0, 160)])
def test_a_jacobian_saves_runs_and_a_wrong_one_leaves_the_answer(tmp_path, load, name, error, fitted_to):
    project = linear_project(tmp_path / "site", 100)
    project.write_jacobian(name, error)
    outcome = run(load(project.case(1e-5, more=SMALL)))
    assert_near(outcome, 1e-5, 0.25)
    assert outcome.diagnostics["twin_fitted_to"] == fitted_to and outcome.evaluations.runs <= 500


@pytest.mark.parametrize("without", ["data", "hazard"])
def test_the_twin_is_learned_for_one_stage_alone(tmp_path, load, without):
    project = linear_project(tmp_path / "site", 30, 3)
    path, exact = project.case(1e-2, more=SMALL), project.forecast()
    if without == "hazard":
        path.write_text(re.sub(r"\[hazard\]\n.*\n", "", path.read_text()))
        case = load(path)
        states = solve(case.problem, case.settings, kind=recipes.guided)[1].chains.particles.flat().states
        levels = project.outputs(case.prior, case.prior.parameters(states))[:, -1]
        assert abs(levels.mean() - exact.mean()) < 4 * exact.std() / math.sqrt(len(levels) / 2)
        return
    project.pst.observation_data["weight"] = 0.0
    project.write()
    spread = math.sqrt(project.slopes[-1] @ project.covariance @ project.slopes[-1])
    assert_near(run(load(path, f"hazard.above=[{project.centre[-1] + 4 * spread}]")), stats.norm.sf(4), 0.25)


def test_the_runs_of_an_ensemble_smoother_fit_the_twin(tmp_path, load):
    project = linear_project(tmp_path / "site", 100)
    prior = load(project.case()).prior
    rows = prior.parameters(np.random.default_rng(1).normal(size=(120, 100)))
    results = project.outputs(prior, rows)
    pandas.DataFrame(rows, columns=prior.names).to_csv(project.folder / "site.2.par.csv")
    finished = pandas.DataFrame(results, columns=project.pst.obs_names).iloc[:3:-1]  # some runs have failed
    finished.to_csv(project.folder / "site.2.obs.csv")
    (project.folder / "site.3.par.csv").write_text("real_name,p0000\n0,1.0\n")  # it was stopped here
    case = load(project.case(1e-5, more=SMALL))
    assert sum("The 116 runs of site.2.par.csv" in note or "Not used" in note for note in case.notes) == 2
    outcome = run(case)
    assert_near(outcome, 1e-5, 0.25)
    assert outcome.diagnostics["twin_fitted_to"] == 60


def test_a_model_that_is_far_from_linear_goes_on_without_the_twin(tmp_path, load):
    """Each datum also depends on the sine of a parameter. The reference is weighted draws from the prior."""
    project = linear_project(tmp_path / "site", 30, 2)
    awk, wiggle = (
        project.folder / "model.awk",
        'if ($1 != "level") total += 0.06 * sin(5 * x[2 * FNR]); printf',
    )
    awk.write_text(awk.read_text().replace("printf", wiggle))
    case = load(project.case(0.1, more="[sampler]\nbudget = 2500\ntwin_budget = 12000\n"))
    outcome = run(case)
    assert outcome.evaluations.runs <= 2500 and outcome.evaluations.twin > 0
    assert "twin_mismatch" not in outcome.diagnostics and not any("twin" in text for text in outcome.warnings)

    rows = case.prior.parameters(np.random.default_rng(1).normal(size=(200_000, 30)))
    results = project.outputs(case.prior, rows)
    results[:, :2] += 0.06 * np.sin(5 * case.model.parameters.for_model(rows)[:, [1, 3]])
    np.testing.assert_allclose(results[:1, :2], case.model.forward(rows[:1]).values, atol=1e-5)
    weights = np.exp(case.noise.log_likelihood(results[:, :2].copy()))
    assert_near(outcome, np.average(results[:, 2] >= case.problem.hazard.thresholds[0], weights=weights), 0.5)


def postrisk(*words, **more):
    done = support.postrisk(*words, **more)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.mpi
def test_a_run_in_the_projects_folder_resumes_on_other_ranks_with_the_same_bits(tmp_path):
    project = linear_project(tmp_path / "site", 30, 3)
    text = project.case(1e-3, more=SMALL).read_text().replace("site/", "")
    (case := project.folder / "case.toml").write_text(text)
    postrisk("run", case, "--out", project.folder / "whole")
    parts = ("run", case, "--out", project.folder / "parts", "--checkpoint-every", "0.2s")
    assert support.postrisk(*parts, "--walltime", "1s").returncode == 75
    for name in ("slurm-4711.out", "site.rec", "site.phi.actual.csv"):
        (project.folder / name).write_text("written since")
    postrisk(*parts, ranks=2)
    whole, resumed = (
        json.loads((project.folder / name / "summary.json").read_text()) for name in ("whole", "parts")
    )
    assert whole["hazards"] == resumed["hazards"] and whole["evaluations"] == resumed["evaluations"]


@pytest.mark.parametrize("version", [1, 2])
def test_pyemu_loads_what_is_exported_and_its_control_file_runs_the_hazard(tmp_path, version):
    project, out = linear_project(tmp_path / "site", 6, 2, version=version), tmp_path / "out"
    postrisk("run", project.case(0.01, more="[sampler]\nbudget = 600"), "--out", tmp_path / "run")
    printed = postrisk("export", tmp_path / "run", "--out", out)
    assert "is normal in the transformed values" in assumptions.brief(Study.read(tmp_path / "run", None))[0]
    threshold, table = project.forecast().isf(0.01), project.pst.parameter_data
    for name in ("posterior", "hazard"):
        kinds = {"par": pyemu.ParameterEnsemble, "obs": pyemu.ObservationEnsemble}
        values, results = (
            kind.from_csv(project.pst, out / f"{name}.{part}.csv")._df for part, kind in kinds.items()
        )
        for text, (part, kind) in zip((values, results), kinds.items(), strict=True):
            binary = kind.from_binary(project.pst, str(out / f"{name}.{part}.jcb"))._df
            assert list(binary.columns) == list(text.columns) and list(binary.index) == list(
                map(str, text.index)
            )
            np.testing.assert_allclose(binary, text, rtol=1e-12)
        assert (
            list(values.columns) == project.pst.par_names and f"{name} ensemble of {len(values)} " in printed
        )
        own, first = values[project.pst.adj_par_names], table.parval1[project.pst.adj_par_names]
        shifts = np.where(table.partrans[own.columns] == "log", np.log10(np.abs(own / first)), own - first)
        expected = project.centre + shifts @ project.slopes.T
        np.testing.assert_allclose(results, expected[:, : results.shape[1]], atol=1e-5)
        last = pyemu.pst_utils.read_parfile(out / f"{name}.members/{name}.{len(values)}.par")
        np.testing.assert_allclose(last.parval1, values.iloc[-1], rtol=1e-12)
    assert results.level.min() >= threshold

    hazard = pyemu.Pst(str(out / "hazard.pst"))
    assert hazard.control_data.noptmax == 0 and not hazard.pestpp_options
    assert hazard.parameter_data.partied.dropna().equals(table.partied.dropna())
    np.testing.assert_allclose(
        pyemu.pst_utils.read_parfile(out / "hazard.par").parval1, hazard.parameter_data.parval1
    )
    os.remove(out / "values.dat")
    hazard.write_input_files(str(out))
    subprocess.run(hazard.model_command[0], shell=True, cwd=out, check=True)
    level = hazard.process_output_files(str(out)).obsval["level"]
    assert level >= threshold and f"is {level:.6g}." in printed


def test_check_and_synth_take_a_project(project, tmp_path):
    case = project.case(more="[sampler]\ntwin = true")
    project.write_jacobian()
    printed = postrisk("check", case, "--draws", "5", cwd=tmp_path)
    assert "is in order: 8 scalar parameters, 6 observations" in printed and "correlation of 1.000" in printed
    assert '"* observation data external"' in postrisk("synth", case, "--out", tmp_path / "truth")
    table = pandas.read_csv(tmp_path / "truth/site.csv")
    assert list(table.columns) == ["obsnme", "obsval", "weight", "obgnme"] and len(table) == 7
    truth = json.loads((tmp_path / "truth/truth.json").read_text())["forward"]
    assert 0 < np.abs((table.obsval[:6] - truth) * table.weight[:6]).max() < 4


def freyberg_by_pyemu(folder, work, values):
    """Return the data's predictions and the quantity, from a run that postrisk has no part in."""
    shutil.copytree(folder / "model", work, copy_function=shutil.copyfile)
    solver = work / "freyberg6.ims"
    solver.write_text(solver.read_text().replace("_HCLOSE", "_DVCLOSE"))
    with warnings.catch_warnings(action="ignore"), contextlib.chdir(work):
        pst = pyemu.Pst("freyberg6_run.pst")
        pst.parameter_data.loc[pst.adj_par_names, "parval1"] = values
        pst.write_input_files()
        sites.run("mf6", work)
        outputs = pst.process_output_files().obsval
    return outputs[pst.nnz_obs_names].to_numpy(float), outputs["tailwater_20161130"]


@pytest.mark.modflow
@pytest.mark.versions
def test_simulate_gives_what_pyemu_and_modflow_give_for_freyberg(tmp_path):
    """Its solver is so loose that builds of MODFLOW differ by 0.5 %, so stored values cannot serve."""
    folder = support.shared("cases/usgs-freyberg")
    found = json.loads(postrisk("simulate", folder / "pest.toml", "--parameters", folder / "fields.npy"))
    for row, values in enumerate(np.load(folder / "fields.npy")):
        forward, quantity = freyberg_by_pyemu(folder, tmp_path / str(row), values)
        np.testing.assert_allclose(found["forward"][row], forward, rtol=1e-4)
        np.testing.assert_allclose(found["quantity"][row], quantity, rtol=1e-4)
