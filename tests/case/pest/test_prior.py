"""The prior of a project is PEST++'s, in every form of its covariance."""

import numpy as np
import pytest
from pest_projects import linear_project, pyemu, write_covariance
from scipy import stats

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.matrices import read_matrix
from postrisk_mpi.priors.bounded import transformed


def covariance_of(prior):
    """Of the transformed parameters, from small steps that meet no bound."""
    factor = (transformed(prior.parameters(0.1 * np.eye(prior.size)), prior.log) - prior.mean) / 0.1
    return factor.T @ factor


@pytest.mark.parametrize("name", ["prior.jcb", "prior.jco", "prior.cov", "prior.unc", "prior.bin"])
def test_a_covariance_in_any_form_is_the_priors(tmp_path, load, name):
    project = linear_project(tmp_path / "site", 12, 2, parcov=name)
    np.testing.assert_allclose(covariance_of(load(project.case()).prior), project.covariance, atol=1e-7)


def test_a_covariance_is_matched_by_name_and_may_have_further_parameters(project, load):
    names = ["other", *project.pst.adj_par_names[::-1]]
    values = np.pad(project.covariance[::-1, ::-1], (1, 0), constant_values=0.01)
    write_covariance(pyemu.Cov(values, names), project.folder / "prior.jcb")
    np.testing.assert_allclose(covariance_of(load(project.case()).prior), project.covariance, atol=1e-12)


def test_an_uncertainty_file_joins_deviations_and_blocks(project, load):
    names = project.pst.adj_par_names
    pyemu.Cov(project.covariance[:4, :4].copy(), list("abcd")).to_ascii(
        str(project.folder / "block.mat"), icode=1
    )
    deviations = "\n".join(f" {name.upper()} {at + 1}.0d-1" for at, name in enumerate(names[4:]))
    (project.folder / "p.unc").write_text(
        f"# prior\nSTART STANDARD_DEVIATION\n std_multiplier 2\n{deviations}\nEND STANDARD_DEVIATION\n\n"
        f"start covariance_matrix\n file 'BLOCK.MAT'\n variance_multiplier 3\n first_parameter {names[0]}\n"
        f" last_parameter {names[3]}\nend covariance_matrix\n"
    )
    expected = np.diag(np.r_[np.zeros(4), 0.04 * np.arange(1, 5) ** 2])
    expected[:4, :4] = 3 * project.covariance[:4, :4]
    case = load(project.case(model='parcov = "site/p.unc"'))
    np.testing.assert_allclose(covariance_of(case.prior), expected, atol=1e-7)


def test_a_singular_covariance_is_sampled(project, load):
    factor = np.random.default_rng(1).normal(0, 0.2, (8, 3))
    write_covariance(pyemu.Cov(factor @ factor.T, project.pst.adj_par_names), project.folder / "low.cov")
    case = load(project.case(model='parcov = "site/low.cov"'))
    np.testing.assert_allclose(covariance_of(case.prior), factor @ factor.T, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda values, names: names.__setitem__(2, "x"), "lacks the adjustable parameter p0"),
        (lambda values, names: values.__setitem__((1, 1), 0.0), "the variance of p0.* is 0"),
        (lambda values, names: values.__setitem__((0, 1), 0.2), "not symmetric"),
        (lambda values, names: values.__setitem__(([0, 1], [1, 0]), 0.4), "contradict each other"),
    ],
)
def test_a_matrix_that_is_no_covariance_of_the_parameters_is_refused(project, load, change, message):
    values, names = project.covariance.copy(), list(project.pst.adj_par_names)
    change(values, names)
    pyemu.Matrix(values, names, names).to_coo(str(project.folder / "prior.jcb"))
    with pytest.raises(InputError, match=rf"prior\.jcb.*{message}"):
        load(project.case())


@pytest.mark.parametrize("way", ["to_coo", "to_binary", "to_ascii", "to_dense", "csv"])
def test_a_matrix_is_read_as_pyemu_wrote_it_and_a_cut_one_is_refused(tmp_path, way):
    generator, path = np.random.default_rng(2), tmp_path / "matrix"
    values = generator.normal(size=(5, 7)) * 10.0 ** generator.integers(-120, 120, (5, 7))
    values[generator.uniform(size=values.shape) < 0.3] = 0.0
    matrix = pyemu.Matrix(values.copy(), [f"row{at}" for at in range(5)], [f"c:{at}" for at in range(7)])
    matrix.to_dataframe().to_csv(path) if way == "csv" else getattr(matrix, way)(str(path))
    found = read_matrix(path)
    assert (found.rows, found.columns) == (matrix.row_names, matrix.col_names)
    np.testing.assert_allclose(found.values.toarray(), values, rtol=1e-7)
    path.write_bytes(path.read_bytes()[: 30 if way == "to_dense" else -60])
    with pytest.raises(InputError, match=r"matrix: .*Write the file again"):
        read_matrix(path)


@pytest.fixture
def from_bounds(tmp_path):
    project = linear_project(tmp_path / "site", 8, 2, parcov=None)
    table = project.pst.parameter_data
    table["parlbnd"], table["parubnd"] = 0.5, 4.0
    project.write()
    return project


@pytest.mark.parametrize("deviations", [None, 6.0])
def test_without_a_covariance_the_bounds_span_four_deviations_or_par_sigma_range(
    from_bounds, load, deviations
):
    from_bounds.pst.pestpp_options |= {"par_sigma_range": deviations} if deviations else {}
    from_bounds.write()
    theirs = pyemu.Cov.from_parameter_data(from_bounds.pst, deviations or 4.0, scale_offset=False)
    np.testing.assert_allclose(covariance_of(load(from_bounds.case()).prior), theirs.as_2d, atol=1e-12)


def test_columns_give_the_mean_and_the_deviation(from_bounds, load):
    first, table = from_bounds.pst.adj_par_names[0], from_bounds.pst.parameter_data
    table.loc[first, ["standard_deviation", "mean"]] = 0.03, 3.5
    from_bounds.write(version=2)
    prior = load(from_bounds.case()).prior
    assert covariance_of(prior)[0, 0] == pytest.approx(0.03**2) and covariance_of(prior)[1, 1] > 0.05
    assert prior.parameters(np.zeros((1, 8)))[0, 0] == 3.5


@pytest.mark.parametrize("bounds", ["clip", "truncate", "ignore"])
def test_what_happens_at_the_bounds(from_bounds, load, bounds):
    case = load(from_bounds.case(model=f'bounds = "{bounds}"'))
    prior, normals = case.prior, np.tile(np.linspace(-6, 6, 25)[:, None], 8)
    lower, upper = (transformed(np.full(8, bound), prior.log) for bound in (0.5, 4.0))
    limits = (lower - prior.mean) / prior.std, (upper - prior.mean) / prior.std
    expected = {
        "ignore": normals,
        "clip": np.clip(normals, *limits),
        "truncate": stats.truncnorm.ppf(stats.norm.cdf(normals), *limits),
    }[bounds]
    np.testing.assert_allclose(
        transformed(prior.parameters(normals), prior.log), prior.mean + prior.std * expected, atol=1e-9
    )
    drawn, (mean, std) = prior.parameters(np.random.default_rng(1).normal(size=(40_000, 8))), prior.moments()
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * std / 200).all()
    np.testing.assert_allclose(drawn.std(axis=0), std, rtol=0.03)


def test_bounds_are_enforced_unless_the_control_file_says_otherwise(from_bounds, load):
    far = np.full((1, 8), 9.0)
    assert load(from_bounds.case()).prior.parameters(far).max() == 4.0
    from_bounds.pst.pestpp_options["ies_enforce_bounds"] = False
    from_bounds.write()
    assert load(from_bounds.case()).prior.parameters(far).min() > 4.0


def test_bounds_that_are_a_tools_defaults_get_a_warning(tmp_path, load, caplog):
    load(linear_project(tmp_path / "site", 8, 2, parcov=None).case())
    assert "such as 1e-05 to 100000" in caplog.text


@pytest.mark.parametrize("bounds", ["clip", "truncate", "ignore"])
def test_the_twins_gradient_by_the_state_matches_finite_differences(project, load, bounds):
    project.pst.parameter_data["parlbnd"], project.pst.parameter_data["parubnd"] = 0.5, 4.0
    project.write()
    problem, generator = load(project.case(model=f'bounds = "{bounds}"')).problem, np.random.default_rng(1)
    twin = problem.learner.twin(generator.normal(size=problem.twin.twin.coefficients.shape))
    states, direction, weights = (
        generator.normal(size=(9, 8)),
        generator.normal(size=8),
        generator.normal(size=7),
    )
    gradient = twin.run(states, True, lambda rows, own: np.tile(weights, (len(own), 1)))[1]
    ahead, behind = (twin.run(states + step * direction, True, None)[0] @ weights for step in (1e-6, -1e-6))
    np.testing.assert_allclose(gradient @ direction, (ahead - behind) / 2e-6, rtol=1e-5)
    assert np.array_equal(twin.run(states[3:4], True, None)[0], twin.run(states, True, None)[0][3:4])
