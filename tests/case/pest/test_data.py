"""The data of a project, the law of their errors, and the signs that weights are no errors."""

import contextlib

import numpy as np
import pandas
import pytest
import support
from pest_projects import pyemu, write_covariance
from scipy import stats

from postrisk_mpi.case.load import load_case, load_forecasts
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.comparison import compare
from postrisk_mpi.job.weights import group_lines


def data_of(project):
    table = project.pst.observation_data
    return table, table.obsval.to_numpy(float)[:-1], 1 / table.weight.to_numpy(float)[:-1]


def test_a_column_comes_before_the_weight_and_a_key_before_both(project, load):
    table, values, stds = data_of(project)
    table["obgnme"] = ["a", "a", "well_1", "well_2", "flow", "b", "forecast"]
    table["standard_deviation"] = [0.5, np.nan, 0.5, 0.5, 0.5, 0.0, 0.5]
    project.write(version=2)
    case = load(project.case(model='std = { WELL_2 = 3, "well*" = 2.0, flow = "10 %" }'))
    np.testing.assert_allclose(case.noise.stds, [0.5, stds[1], 2, 3, 0.1 * abs(values[4]), stds[5]])


def test_inequalities_come_from_groups_and_from_columns(project, load):
    table, values, stds = data_of(project)
    table["obgnme"] = ["less_than_dry", "G_flood", "level", "range", "gauge", "l_x", "less_than"]
    table["greater_than"], table["less_than"] = np.nan, np.nan
    table.loc["h003", ["greater_than", "less_than"]] = 1.0, 1.1
    project.write(version=2)
    case, predicted = load(project.case()), values + 0.5 * stds
    predicted[3] = 1.05
    expected = 2 * stats.norm.logcdf(-0.5) + stats.norm.logcdf(0.5) + 2 * stats.norm.logcdf(0.05 / stds[3])
    expected += stats.norm.logpdf(predicted, values, stds)[[2, 4]].sum()
    assert case.noise.log_likelihood(predicted[None, [0, 1, 2, 3, 3, 4, 5]]) == pytest.approx(expected)
    forward = case.model.forward(case.prior.parameters(np.zeros((1, 8)))).values[0]
    np.testing.assert_allclose(forward, project.centre[[0, 1, 2, 3, 3, 4, 5]], atol=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_regularisation_is_no_data(project, load, version):
    project.pst.observation_data.loc["h001", "obgnme"] = "regul_smooth"
    pyemu.helpers.zero_order_tikhonov(project.pst)
    project.write(version)
    case = load(project.case())
    assert case.observations.names == ("h000", "h002", "h003", "h004", "h005")
    assert any("1 observation in regul groups and the prior information" in note for note in case.notes)


@pytest.mark.parametrize("way", ["obscov", "group"])
def test_a_covariance_replaces_the_weights(project, load, way):
    _, values, _ = data_of(project)
    covariance = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(6), range(6))) + np.diag(
        np.linspace(0, 0.01, 6)
    )
    if way == "obscov":
        write_covariance(
            pyemu.Cov(covariance.copy(), project.pst.nnz_obs_names), project.folder / "noise.cov"
        )
        project.pst.pestpp_options["observation_covariance"] = "noise.cov"
        project.write()
    else:
        np.savetxt(project.folder / "noise.dat", covariance)
        project.control.write_text(project.control.read_text().replace("\nheads ", "\nheads 2.0 noise.dat"))
    found = load(project.case()).noise.log_likelihood(project.centre[None, :-1].copy())
    assert found == pytest.approx(stats.multivariate_normal(values, covariance).logpdf(project.centre[:-1]))


def test_without_weights_there_are_no_data(project, load):
    path = project.case()
    project.pst.observation_data["weight"] = 0.0
    project.write()
    case = load(path)
    assert case.noise is None and any("under the prior alone" in note for note in case.notes)


def balanced(table, misfits):
    table["obgnme"] = ["a"] * 3 + ["b"] * 3 + ["forecast"]
    table["weight"] = [*np.repeat(np.sqrt(37.3 / np.square(misfits).reshape(2, 3).sum(axis=1)), 3), 0.0]


def rounded(table, misfits):
    table["weight"] *= np.sqrt(100 / np.square(misfits * table.weight.iloc[:-1]).sum())


def calibrated(table, misfits):
    table.loc[table.index[:-1], "obsval"] += misfits + np.linspace(-1.3, 1.4, 6) / table.weight.iloc[:-1]


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda table, misfits: None, None),
        (balanced, "each group adds the same to phi, 37.3"),
        (rounded, "phi is a round number"),
        (lambda table, misfits: table.update(table.weight / 1000), "misfits of heads are far smaller"),
        (lambda table, misfits: table.update(table.obsval + 30), "misfits of heads are far larger"),
        (calibrated, "the data count twice"),
    ],
)
def test_check_says_when_the_weights_or_the_centre_are_in_doubt(project, load, change, warning):
    table, values, _ = data_of(project)
    change(table, project.centre[:-1] - values)
    project.write(version=2)
    found = [line for line in group_lines(compare(load(project.case()), 8)) if line.startswith("Warning")]
    assert len(found) == (warning is not None) and all(warning in line for line in found)


@pytest.mark.parametrize("way", ["quantity", "option", "prediction mode"])
def test_a_forecast_that_has_kept_a_weight_is_no_datum(small, load, caplog, way):
    small.change("product 2.0 0.0 future", "product 2.0 1.0 predict")
    keys = 'quantity = "product"' if way == "quantity" else ""
    if way == "option":
        small.add("++forecasts(product)")
    elif way == "prediction mode":
        small.change("estimation", "prediction")
    case = load(small.case(keys))
    assert case.observations.names == ("sum", "difference") and case.corrections == ("no data: product",)
    assert "The forecast product has a weight" in caplog.text
    caplog.clear()
    case = load(small.case(f'{keys}\nmeasured = ["Product"]'))
    assert case.noise.stds.tolist() == [0.5, 0.25, 1.0] and not case.corrections and not caplog.messages


@pytest.mark.parametrize("with_covariance", [False, True])
def test_a_forecast_with_a_weight_is_simulated_but_not_counted(small, load, with_covariance):
    small.change("product 2.0 0.0", "product 2.0 1.0")
    if with_covariance:  # which covers the data alone
        small.write("errors.cov", "2 2 1\n4.0 1.0\n1.0 9.0\n* row and column names\nsum\ndifference\n")
        small.add("++obscov(errors.cov)")
    with contextlib.closing(load_case(small.case(), needs_values=False)) as case:
        assert case.model.forward(np.array([[3.0, 0.5]])).values.tolist() == [[3.5, 2.5, 1.5]]
    fitted = load(small.case())
    assert fitted.notes[0].startswith("The data are 2 observations with a weight, of 3.")
    assert set(case.notes) - set(fitted.notes) == {"The predictions also hold 1 forecast with a weight."}
    assert case.noise.stds[:2].tolist() == fitted.noise.stds.tolist()


def test_several_forecasts_have_the_same_data(small, load):
    case = small.case("", "[forecasts.product]\nabove = 9\n[forecasts.sum]\nabove = 9")
    with pytest.raises(InputError, match=r"line 20: sum is a forecast, but has a weight"):
        load_forecasts(case)
    small.add("++forecasts(product,sum)")
    assert [forecast.observations.names for forecast in load_forecasts(case)] == [("difference",)] * 2


def test_the_shared_forecast_with_a_weight_is_no_datum(load, caplog):
    case = load(support.shared("faults/inputs/pest-forecast-has-weight/case.toml"))
    assert case.observations.names == ("y1", "y2") and "The forecast q has a weight" in caplog.text


def with_noise(project, covariance, shift=0.0):
    """Give the project 400 members of its data plus this noise."""
    _, values, _ = data_of(project)
    members = np.random.default_rng(1).multivariate_normal(values + shift, covariance, 400)
    pandas.DataFrame(members, columns=project.pst.nnz_obs_names).to_csv(project.folder / "noise.csv")
    project.pst.pestpp_options["ies_observation_ensemble"] = "noise.csv"
    project.write()
    return members


def test_noise_that_was_drawn_from_the_weights_leaves_them(project, load):
    _, values, stds = data_of(project)
    with_noise(project, np.diag(stds**2))
    case = load(project.case())
    expected = stats.norm.logpdf(project.centre[:-1], values, stds).sum()
    assert case.noise.log_likelihood(project.centre[None, :-1].copy()) == pytest.approx(expected)
    assert not case.corrections


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_other_noise_gives_the_errors(project, load, shift):
    members = with_noise(project, 0.25 * 0.7 ** np.abs(np.subtract.outer(range(6), range(6))), shift)
    case = load(project.case())
    np.testing.assert_allclose(case.noise.values, members.mean(axis=0) if shift else data_of(project)[1])
    np.testing.assert_allclose(case.noise.stds, 0.5, rtol=4 / np.sqrt(800))
    covariance = np.linalg.inv(case.noise.precision_times(np.eye(6)))
    correlation = covariance / np.outer(case.noise.stds, case.noise.stds)
    np.testing.assert_allclose(correlation, np.corrcoef(members.T), atol=1e-6)
    assert case.corrections == ("ies_obs_en",)


def test_noise_that_is_the_same_for_all_data_is_refused(project, load):
    with_noise(project, np.ones((6, 6)))
    with pytest.raises(InputError, match=r"noise\.csv: some observations share all their noise"):
        load(project.case())
