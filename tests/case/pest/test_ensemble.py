"""A prior that a project gives as an ensemble is the prior."""

import json
import math
import warnings
from dataclasses import replace

import numpy as np
import pandas
import pytest
import support
from pest_projects import linear_project, pyemu
from problems import solve
from scipy import stats

import postrisk_mpi
from postrisk_mpi.errors import InputError
from postrisk_mpi.priors.bounded import transformed
from postrisk_mpi.report import verdict
from postrisk_mpi.smc import recipes
from postrisk_mpi.store.summary import read_summary


def drawn(project, count=200, shift=0.0, scale=1.0, seed=1):
    """Members of all parameters, as a table; and the transformed values of the adjustable ones."""
    table = project.pst.parameter_data
    free = project.pst.adj_par_names
    log = (table.partrans[free] == "log").to_numpy()
    centre = transformed(table.parval1[free].to_numpy(float), log) + shift
    normals = np.random.default_rng(seed).multivariate_normal(centre, scale**2 * project.covariance, count)
    members = pandas.DataFrame([table.parval1] * count, index=map(str, range(count)))
    members[free] = np.where(log, 10.0**normals, normals)
    return members, normals


def give(project, members, name="prior.csv", option="ies_par_en"):
    path = str(project.folder / name)
    with warnings.catch_warnings(action="ignore"):
        ensemble = pyemu.ParameterEnsemble(project.pst, members.copy())
        {"csv": ensemble.to_csv, "jcb": ensemble.to_binary, "bin": ensemble.to_dense}[name[-3:]](path)
    project.pst.pestpp_options[option] = name
    project.write()


def correlation_of(prior):
    factor = transformed(prior.parameters(0.1 * np.eye(prior.size)), prior.log) - prior.mean
    factor /= np.linalg.norm(factor, axis=0)
    return factor.T @ factor


@pytest.fixture
def bare(tmp_path):
    """Its own prior is that of its bounds."""
    return linear_project(tmp_path / "site", 8, 2, parcov=None)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("prior.csv", "ies_par_en"),
        ("prior.jcb", "IES_Parameter_Ensemble"),
        ("prior.bin", "da_par_en"),
        ("transposed.csv", "ies_par_en"),
    ],
)
def test_the_members_but_for_the_base_give_the_prior(bare, load, caplog, name, option):
    members, normals = drawn(bare, shift=0.7)
    members.loc["base"] = bare.pst.parameter_data.parval1
    bare.pst.pestpp_options["ies_csv_by_reals"] = name != "transposed.csv"
    give(bare, members.iloc[:, ::-1], name, option)
    if name == "transposed.csv":
        members.T.to_csv(bare.folder / name)
    case = load(bare.case())
    np.testing.assert_allclose(case.prior.mean, normals.mean(axis=0))
    np.testing.assert_allclose(case.prior.std, normals.std(axis=0, ddof=1), rtol=2.2 / math.sqrt(400))
    np.testing.assert_allclose(correlation_of(case.prior), np.corrcoef(normals.T), atol=1e-6)
    assert any(note.startswith("The prior of") and f"estimated from {name}" in note for note in case.notes)
    assert case.corrections == ("ies_par_en",) and not caplog.messages


def test_a_covariance_is_kept_only_if_the_members_are_from_it(project, load):
    give(project, drawn(project)[0])
    case = load(project.case())
    np.testing.assert_allclose(case.prior.std, 0.5)
    assert not case.corrections
    give(project, drawn(project, scale=2.0)[0])
    np.testing.assert_allclose(load(project.case()).prior.std, 1.0, rtol=0.2)
    np.testing.assert_allclose(load(project.case(model='parcov = "site/prior.jcb"')).prior.std, 0.5)


def test_clipped_members_stay_clipped(bare, load):
    table = bare.pst.parameter_data
    table["parlbnd"], table["parubnd"] = 0.9, 3.1
    bare.pst.pestpp_options["ies_enforce_bounds"] = False
    give(bare, drawn(bare, 400)[0].clip(0.9, 3.1))
    prior = load(bare.case()).prior
    assert prior.bounds == "clip"
    np.testing.assert_allclose(prior.std, 0.5, rtol=0.2)


def test_what_weakens_the_prior_stands_beside_the_answer(bare, load, caplog):
    members = drawn(bare, 80)[0]
    plain = next(name for name in bare.pst.adj_par_names if bare.pst.parameter_data.partrans[name] == "none")
    members[plain] = np.random.default_rng(1).lognormal(-2.0, 1.0, 80)
    give(bare, members)
    load(bare.case())
    assert "The prior rests on the few members" in caplog.text
    assert f"are not normal, such as {plain}" in caplog.text


def test_a_missing_ensemble_gets_a_warning_unless_it_is_ignored(small, load, caplog):
    small.add("++ies_par_en(lost.jcb)")
    load(small.case('quantity = "product"\nignore = ["ies_parameter_ensemble"]'))
    assert not caplog.messages
    load(small.case())
    assert "lost.jcb (ies_par_en) gives the project's prior, but the file is missing" in caplog.text


@pytest.mark.filterwarnings("ignore:The ensemble")
def test_an_answer_without_the_projects_ensemble_is_not_to_be_relied_on(tmp_path):
    project = linear_project(tmp_path / "project", unknowns=10, data=2)
    project.pst.pestpp_options["ies_par_en"] = "lost.jcb"
    project.write()
    few = {"sampler.particles": 12, "posterior.steps": 1, "risk.steps": 1}
    postrisk_mpi.run(project.case(0.3), tmp_path / "run", overrides=few)
    summary = read_summary(tmp_path / "run/summary.json")
    (warning,) = (warning for warning in summary.warnings if "lost.jcb" in warning)
    assert warning.code == "input-left-out"
    assert verdict.of(replace(summary, warnings=(warning,))).headline == "Do not rely on this result."


def test_a_later_iteration_is_no_prior(bare, load):
    members, normals = drawn(bare)
    give(bare, members, "site.0.par.csv")
    give(bare, members, "site.3.par.csv")
    with pytest.raises(InputError, match="from iteration 3 of PESTPP-IES, so it is no prior"):
        load(bare.case())
    case = load(bare.case(model='ies_par_en = "site/site.0.par.csv"'))
    np.testing.assert_allclose(case.prior.mean, normals.mean(axis=0))


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("log", lambda members, name: members.drop(columns=name), "lacks the adjustable parameter {}"),
        ("log", lambda members, name: members.assign(**{name: -1.0}), "{} is a log parameter, but"),
        ("none", lambda members, name: members.assign(**{name: 2.0}), "{} is 2 in every member"),
        ("none", lambda members, name: members.assign(**{name: np.nan}), "member 0 has no number for {}"),
        ("fixed", lambda members, name: members.assign(**{name: range(200)}), "{} is fixed at .* has 0"),
        ("none", lambda members, name: members[:10], "10 random members, too few"),
    ],
)
def test_an_ensemble_that_is_no_prior_of_the_project_is_refused(bare, load, kind, change, message):
    table = bare.pst.parameter_data
    name = table.parnme[table.partrans == kind].iloc[0]
    members = drawn(bare)[0]
    give(bare, members)
    change(members, name).to_csv(bare.folder / "prior.csv")
    with pytest.raises(InputError, match=message.format(name)):
        load(bare.case())


def test_a_run_gives_the_exact_answer_of_the_fitted_prior(tmp_path, load):
    project = linear_project(tmp_path / "site", 120, 4, parcov=None)
    project.write_jacobian()
    give(project, drawn(project, 100)[0], "prior.jcb")
    case = load(project.case(1e-5, more="[sampler]\nbudget = 300\ntwin_budget = 12000\n"))
    factor = (transformed(case.prior.parameters(0.1 * np.eye(120)), case.prior.log) - case.prior.mean) / 0.1
    project.covariance = factor.T @ factor
    centre = case.prior.parameters(np.zeros((1, 120)))
    project.centre = np.append(case.model.forward(centre).values, case.model.quantity(centre).values)
    (point,) = solve(case.problem, case.settings, kind=recipes.guided)[0].hazards
    exact = project.forecast().logsf(case.problem.hazard.thresholds[0])
    assert math.sqrt(point.variance) < 0.25
    assert abs(point.log_probability - exact) < 3.5 * math.sqrt(point.variance)


def test_the_shared_ensemble_gives_its_probability(load):
    """The quantity is the mean of the logarithms. Two standard errors of the members' share are allowed."""
    folder = support.shared("faults/inputs/pest-prior-ensemble")
    exact = json.loads((folder / "expected.json").read_text())["with_the_prior_of_the_ensemble"]
    case = load(folder / "case.toml")
    levels = case.model.quantity(case.prior.parameters(np.vstack([np.zeros(30), np.eye(30)]))).values
    probability = stats.norm.cdf(-1.0, levels[0], np.linalg.norm(levels[1:] - levels[0]))
    assert abs(probability - exact) < 2 * math.sqrt(exact * (1 - exact) / 200)
