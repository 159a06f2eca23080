"""Reports of real runs, read as a browser and a spreadsheet would read them."""

import base64
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import dates
from report.pages import Page, figures, spaced, table
from support import ROOT, postrisk

import postrisk_mpi
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.report import answer, concerns, fields, realisations, words, write_report
from postrisk_mpi.report.study import Study
from postrisk_mpi.store import warning_codes
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Realisations
from postrisk_mpi.store.summary import Estimate

NAMES = ["<script>alert(1)</script>", r"$\nonsense{$", "=1+1 井戸"]
QUANTITY = r'cost <b>"$\oops$"</b>'
PRIOR = f"""
[prior]
kind = "independent"
parameters = [{{ name = "a", distribution = "norm" }}, {{ name = '@b $\\x$', distribution = "norm" }}]
[model]
kind = "python"
file = "model.py"
vectorized = true
labels.quantity = {{ name = '{QUANTITY}', units = "m3 s-1" }}
[sampler]
particles = 200
"""
DATA = '[data]\nfile = "data.csv"\n'
MODEL = """
import numpy as np
def forward(x):
    return np.where(x[:, 1:] < -2.0, np.nan, np.column_stack([x[:, 0], x[:, 0], x[:, 0] + x[:, 1]]))
def quantity(x):
    return np.minimum(x[:, 0] + x[:, 1], 5.0)
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "model.py").write_text(MODEL)
    rows = "".join(f'"{name}",{value},0.5\n' for name, value in zip(NAMES, (-0.4, -0.2, -0.5), strict=True))
    (folder / "data.csv").write_text("name,value,std\n" + rows, encoding="utf-8")
    return folder


def run(home, name, tables, **options):
    (home / f"{name}.toml").write_text(PRIOR + tables)
    postrisk_mpi.run(home / f"{name}.toml", home / name, **options)
    return home / name


@pytest.fixture(scope="module")
def scalars(home):
    return run(home, "scalars", DATA + "[hazard]\nabove = [1.0]", repeats=2)


@pytest.fixture(scope="module")
def prior(home):
    return run(home, "prior", "[hazard]\nabove = [1.0]")


@pytest.fixture(scope="module")
def compared(scalars, prior):
    done = postrisk("report", scalars, "--prior", prior)
    assert (done.returncode, done.stderr) == (0, "")
    return Page(scalars / "report.html")


def test_the_page_opens_with_the_answer_its_interval_and_the_warnings(compared, scalars):
    summary = json.loads((scalars / "summary.json").read_text())
    (hazard,), opening = summary["hazards"], compared.text.partition("Figure 1")[0]
    sentence = f"Given 3 observations, the probability that the {QUANTITY} is 1 m³/s or more is about 1 in "
    odds = opening.partition(sentence)[2].split(".")[0]
    assert float(odds.replace(",", "")) == pytest.approx(1 / hazard["probability"], rel=0.05)
    assert spaced(words.chances(hazard["probability"], hazard["interval"])) in opening
    assert "the data lower it by a factor" in opening
    assert summary["warnings"] and all(warning in compared.text for warning in summary["warnings"])
    assert all(warning in opening for warning in concerns.in_plain_words(warning_codes.restored(summary)))


def test_the_page_holds_every_figure_and_fetches_nothing(compared, scalars):
    inside = {base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in compared.pictures}
    assert inside == {path.read_bytes() for path in (scalars / "report").glob("*.png")}
    steps = ("exponents", "levels", "probability", "ess", "acceptance", "ancestors", "time", "failures")
    expected = {"exceedance", "fit", "fit-residuals", "overview", "parameter-1", "parameter-2"}
    assert figures(scalars) == expected | {f"run-{name}" for name in steps}


def test_names_stay_text(compared, scalars):
    assert all(name in compared.text for name in NAMES)
    assert not compared.tags & {"script", "link", "a"}
    assert [row["observation"] for row in table(scalars, "observations")] == [*NAMES[:2], "'" + NAMES[2]]
    assert table(scalars, "parameters")[1]["parameter"] == r"'@b $\x$"
    assert r"'@b $\x$" in table(scalars, "realisations")[0]


def test_the_tables_hold_the_stored_numbers(compared, scalars, prior):
    results, (row,) = read_results(scalars), table(scalars, "probabilities")
    (estimate,), (other,) = results.findings.summary.hazards, postrisk_mpi.read_summary(prior).hazards
    assert (row["at_least"], row["at_most"]) == ("1.0", "")
    found = [float(row[key]) for key in ("probability", "low", "high", "prior_probability")]
    assert found == [estimate.probability, *estimate.interval, other.probability]
    assert [float(row["high"]) for row in table(scalars, "exceedance")] == list(results.findings.curve.high)
    assert [row["stage"] for row in table(scalars, "history")] == list(results.findings.history.stage)
    misfits = (results.posterior.predictions.mean(axis=0) - [-0.4, -0.2, -0.5]) / 0.5
    assert [float(row["misfit"]) for row in table(scalars, "observations")] == pytest.approx(misfits)


def test_a_new_report_removes_its_own_old_files_and_no_others(compared, scalars, tmp_path, panels):
    folder = shutil.copytree(scalars, tmp_path / "copy")
    (folder / "report" / "mine.csv").write_text("kept")
    assert (folder / "report" / "exceedance-prior.csv").exists()
    write_report(folder)
    assert not (folder / "report" / "exceedance-prior.csv").exists()
    assert (folder / "report" / "mine.csv").read_text() == "kept"


def test_a_run_with_data_or_another_hazard_is_no_prior(home, scalars, prior):
    with pytest.raises(InputError, match="is a run with data"):
        write_report(prior, scalars)
    with pytest.raises(InputError, match="is the run itself"):
        write_report(prior, prior)
    with pytest.raises(InputError, match=r"has hazard\.below, and this run hazard\.above"):
        write_report(scalars, run(home, "below", "[hazard]\nbelow = [-1.0]"))


def test_a_prior_of_another_model_is_pointed_out(scalars, prior):
    study = Study.read(scalars, prior)
    setting = replace(
        study.prior.setting, case_keys=study.prior.setting.case_keys.replace("model.py", "b.py")
    )
    assert not any("differ" in warning for warning in answer.opening(study).warnings)
    changed = Study(study.run, replace(study.prior, setting=setting))
    assert "also differ in model.file" in answer.opening(changed).warnings[-1]


def test_an_impossible_hazard_is_given_as_an_upper_bound(home, panels):
    folder = run(home, "impossible", "[hazard]\nabove = [6.0]")
    text = Page(write_report(folder)).text
    assert (
        "Without data, the probability" in text and "or more is below " in text and "95 % confidence" in text
    )
    (bound,) = (line for line in panels["exceedance"].lines if line.get_label() == "upper bound")
    assert bound.get_xydata().tolist() == [[6.0, postrisk_mpi.read_summary(folder).hazards[0].upper_bound]]


@pytest.mark.parametrize(
    ("estimate", "figure"),
    [
        (Estimate(1.0, 1.0, 0.0, (0.98516, 1.0), (1.0,), None), "above 98 %"),
        (Estimate(1.0, 0.0, None, (0.0, 1.0), (0.0,), 1.0), "not known"),
    ],
)
def test_certainty_is_not_claimed(scalars, estimate, figure):
    results = read_results(scalars)
    findings = replace(results.findings, summary=replace(results.findings.summary, hazards=(estimate,)))
    (statement,) = answer.opening(Study(replace(results, findings=findings), None)).statements
    assert spaced(statement.figure) == figure


def test_a_range_is_drawn_by_the_distance_from_it(home, panels):
    text = Page(write_report(run(home, "between", "[hazard]\nbetween = [3.0, 3.5]"))).text
    assert "is between 3 and 3.5 m³/s is about" in text
    assert panels["exceedance"].get_xlabel().startswith("distance of the cost")
    assert not {"fit", "run-exponents"} & set(panels)


def test_a_run_without_a_hazard_shows_the_posterior(home, panels):
    assert "estimates no probability" in Page(write_report(run(home, "posterior", DATA))).text
    assert {"fit", "parameter-1", "run-exponents"} <= set(panels)
    assert not {"exceedance", "run-levels"} & set(panels)


def test_many_parameters_are_described_in_groups_of_like_names(home):
    names = {f"hk{n}": 1.0 + n % 2 for n in range(9)} | {f"k33_0_00{n}": 3.0 for n in range(4)} | {"sy1": 0.5}
    parameters = [{"name": name, "distribution": "norm", "scale": std} for name, std in names.items()]
    folder = run(home, "many", "[hazard]\nabove = [1.0]", overrides={"prior.parameters": parameters})
    text = Page(write_report(folder)).text
    assert "Uncertain: 14 parameters (hk…, k33…, sy1)." in text
    assert "9 parameters, with means of 0 and standard deviations of 1 to 2." in text
    assert "sy1A mean of 0 and a standard deviation of 0.5 (normal)." in text


@pytest.mark.parametrize(("name", "finished"), [("complete", True), ("stopped", False), ("learning", False)])
def test_a_run_of_the_first_release_gives_a_report(tmp_path, name, finished):
    folder = shutil.copytree(ROOT / "tests/store/formats/version-1" / name, tmp_path / name)
    text = Page(write_report(folder)).text
    assert "How likely is it that" in text and "Uncertain: " in text
    assert ("This run is not finished" not in text) is finished


def test_a_pooled_folder(home, scalars, panels):
    more = run(home, "more", DATA + "[hazard]\nabove = [1.0]", seed=2)
    assert postrisk("pool", scalars, more, "--out", home / "pooled").returncode == 0
    assert "3 of 3 finished" in Page(write_report(home / "pooled")).text


def test_markov_chains_are_reported_with_their_r_hat(home, panels):
    (home / "mcmc.toml").write_text(PRIOR.partition("[sampler]")[0] + DATA + "[hazard]\nabove = [0.0]")
    keys = ("--set=mcmc.steps=400", "--set=model.max_failed=0.5")  # long jumps often land where it fails
    assert postrisk("mcmc", home / "mcmc.toml", "--out", home / "mcmc", *keys).returncode == 0
    r_hat = postrisk_mpi.read_summary(home / "mcmc").diagnostics["r_hat"]
    assert f"R-hat{r_hat:.4g}" in Page(write_report(home / "mcmc")).text
    assert {"exceedance", "fit", "run-acceptance"} <= set(panels)
    assert not {"run-levels", "run-ess"} & set(panels)


def test_a_stopped_run_and_a_killed_one_say_so_first(home, panels):
    with pytest.raises(postrisk_mpi.Stopped):
        run(home, "stopped", DATA + "[hazard]\nabove = [1.0]", walltime=1e-6)
    folder = home / "stopped"
    text = Page(write_report(folder)).text
    assert text.index("not finished: it stopped") < text.index("is not known yet")
    summary = folder / "summary.json"
    summary.write_text(summary.read_text().replace('"stopped"', '"running"'))  # as a killed job leaves it
    assert "not finished: it was killed" in Page(write_report(folder)).text


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    folder = tmp_path_factory.mktemp("column")
    changes = {"sampler.budget": 20_000, "hazard.above": [2.5e-5]}
    postrisk_mpi.run(ROOT / "inputs/flow1d/case.toml", folder, overrides=changes)
    return folder


def test_a_profile_has_units_and_a_bridge_is_no_move(column, panels):
    write_report(column)
    assert spaced(panels["exceedance"].get_xlabel()).endswith("(10⁻⁵ m/s)")
    assert panels["field-mean"].get_xlabel() == "x (m)"
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in panels.values())
    stages = read_results(column).findings.history.stage
    steps = {x for line in panels["run-ess"].lines for x, y in line.get_xydata() if np.isfinite(y)}
    assert "bridge" in stages
    assert steps == set(np.flatnonzero(np.isin(stages, ("posterior", "risk"))) + 1)


def regridded(column, shape, **more):
    """The column's 40 cells, laid out on another grid."""
    results = read_results(column)
    centres = tuple(
        10.0 * np.arange(count)[:: -1 if axis < 2 else 1] + 5.0 for axis, count in enumerate(shape)
    )
    return replace(results, setting=replace(results.setting, grid=StructuredGrid(centres, **more)))


def test_each_layer_has_its_maps_and_inactive_cells_are_left_out(column, panels):
    active = np.arange(40).reshape(2, 4, 5) != 27
    results = regridded(column, (2, 4, 5), layers=(3, 7), active=active, origin=(100.0, 200.0))
    rows = list(fields.section(Study(results, None)).parts[-1].rows)
    painted = panels["field-hazard-mean-layer-7"].collections[0].get_array()
    assert np.array_equal(painted.mask, ~active[1])
    assert painted.compressed().tolist() == np.delete(results.hazard.mean[20:], 7).tolist()
    assert len(rows) == 39 and rows[27][:5] == [7, 2, 4, 135.0, 225.0]
    assert rows[27][-2] == results.hazard.mean[28]


def test_one_row_of_several_layers_is_a_section(column, panels):
    results = regridded(column, (4, 1, 10))
    shown = Realisations(results.realisations.parameters[:2], np.ones(2), np.ones((2, 1, 10)))
    study = Study(replace(results, realisations=shown), None)
    fields.section(study), realisations.section(study)
    assert panels["field-posterior-mean"].get_ylabel() == panels["realisation-2"].get_ylabel() == "layer"
    assert "realisations-plumes" in panels


def test_the_aquifer_has_maps_with_wells_and_plumes(tmp_path, panels):
    changes = {"model.rows": 11, "model.columns": 11, "hazard.below": [1500.0], "sampler.budget": 600}
    changes |= {"model.wells": [{"row": 6, "column": 6, "rate": -5e-4}]}
    changes |= {"model.transport.receptor": {"rows": [2, 2], "columns": [10, 10]}}
    postrisk_mpi.run(ROOT / "inputs/aquifer2d/prior.toml", tmp_path, overrides=changes)
    assert "Its edge is the detection limit, 1." in Page(write_report(tmp_path)).text
    assert {"field-prior-mean", "field-hazard-spread", "field-hazard-minus-prior"} <= set(panels)
    drawn = panels["realisation-1"].collections
    (receptor,) = (item.get_offsets()[0] for item in drawn if item.get_label() == "place of the hazard")
    assert receptor.tolist() == pytest.approx([9.5 * 250 / 11, 9.5 * 250 / 11])
    plume, corners = drawn[1].get_array(), drawn[1].get_coordinates()
    assert corners[1:3, 9:11].mean(axis=(0, 1)).tolist() == pytest.approx(receptor.tolist())
    assert plume[:, 0].min() == pytest.approx(1000.0) and plume[1, 8] > 1.0


def test_names_that_end_in_dates_give_hydrographs(home, panels):
    rows = "bore_20160630,-0.2,0.5\nbore_20160331,-0.4,0.5\ngauge_20160331,-0.5,0.5\n"
    (home / "dated.csv").write_text("name,value,std\n" + rows)
    write_report(run(home, "dated", DATA.replace("data.csv", "dated.csv")))
    (axes,) = (axes for name, axes in panels.items() if name.startswith("fit-series"))
    days = dates.datestr2num(["2016-03-31", "2016-06-30"])
    assert axes.get_title("left") == "bore"
    assert axes.containers[0].lines[0].get_xydata().tolist() == [[days[0], -0.4], [days[1], -0.2]]
