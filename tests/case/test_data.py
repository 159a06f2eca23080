import numpy as np
import pytest
from scipy import stats

PREDICTIONS = np.array([[0.4, 1.0, 0.9]])
VALUES, STDS = np.array([0.5, 1.25, 0.75]), np.array([0.1, 0.2, 0.1])


def assert_correlation(case, correlation):
    expected = stats.multivariate_normal(VALUES, np.outer(STDS, STDS) * correlation).logpdf(PREDICTIONS)
    assert case.noise.log_likelihood(PREDICTIONS) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("places", [("x", 0.15, 0.45, 0.85), ("column", 2, 5, 9)])
def test_correlation_by_distance(site, places):
    site.write("heads.csv", "{},value,std\n{},0.5,0.1\n{},1.25,0.2\n{},0.75,0.1\n".format(*places))
    x = np.array([0.15, 0.45, 0.85])
    expected = 0.8 * np.exp(-abs(x - x[:, None]) / 0.5) + 0.2 * np.eye(3)
    assert_correlation(site.load("data.correlation={length=0.5, share=0.8}"), expected)


def test_correlation_in_time_stays_within_a_well(site):
    site.write("heads.csv", "x,time,value,std\n0.1,0,0.5,0.1\n0.7,0,1.25,0.2\n0.1,6,0.75,0.1\n")
    near = np.exp(-2.0)
    assert_correlation(site.load("data.correlation.time=3"), [[1, 0, near], [0, 1, 0], [near, 0, 1]])


def test_correlation_from_a_file(site):
    matrix = np.array([[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]])
    np.savetxt(site.folder / "r.txt", matrix)
    np.save(site.folder / "r.npy", matrix)
    for name in ("r.txt", "r.npy"):
        case = site.load(f"data.correlation.file={name}")
        assert_correlation(case, matrix)
        assert site.folder / name in case.inputs
    np.save(site.folder / "r.npy", 4 * matrix)
    assert "ones on its diagonal" in site.refusal("data.correlation.file=r.npy")


def test_twin_observations_cannot_be_fully_correlated(site):
    site.write("heads.csv", "x,value,std\n0.1,1,1\n0.1,2,1\n")
    assert "observation 2 is fixed" in site.refusal("data.correlation.length=1", "data.replicates=true")


def test_student_errors(site):
    case = site.load("data.errors=student-t", "data.dof=3")
    assert case.noise.log_likelihood(PREDICTIONS) == pytest.approx(
        stats.t(3, VALUES, STDS).logpdf(PREDICTIONS).sum()
    )
    assert "needs its degrees of freedom" in site.refusal("data.errors=student-t")
    assert "have no dof" in site.refusal("data.dof=3")


def test_one_std_for_the_rows_without(site):
    site.write("heads.csv", "x,value,std\n0.1,1,\n0.5,2,3\n")
    assert "heads.csv, line 2: std is missing" in site.refusal()
    observations = site.load("data.std=0.5").observations
    assert observations.stds.tolist() == [0.5, 3] and observations.names == ("obs1", "obs2")


def test_a_steady_model_names_the_dates_that_it_does_not_use(site):
    site.write("heads.csv", "x (cm),Date,Head (mm),std\n15,1/2/2020,500,100\n")
    case = site.load()
    assert (case.observations.values[0], case.observations.stds[0]) == (0.5, 0.1)
    assert case.model.description.markers[-1].x == pytest.approx(0.15)
    assert case.notes == (
        "Converted the values in mm to m.",
        "Columns of heads.csv that are not used: 'Date'.",
    )


def test_a_correlation_file_has_the_rows_that_are_left_out_too(site):
    site.write("heads.csv", "x,value,std\n0.1,0.5,0.1\n0.2,NA,1\n0.4,1.25,0.2\n0.8,0.75,0.1\n")
    matrix = 0.5 ** abs(np.arange(4) - np.arange(4)[:, None])
    np.save(site.folder / "r.npy", matrix)
    assert_correlation(site.load("data.correlation.file=r.npy"), matrix[np.ix_([0, 2, 3], [0, 2, 3])])


PYTHON = (
    'prior = {kind="independent", size=1}\ndata.file = "heads.csv"\nmodel = {kind="python", file="m.py"}\n'
)


def test_a_python_model_predicts_every_row_of_the_file(site):
    site.write("case.toml", PYTHON)
    site.write("m.py", "def forward(x):\n    return [x[0], float('nan'), 3 * x[0]]\n")
    site.write("heads.csv", "value,unit,std\n1,m,1\nNA,m,1\n3,mg/L,1\n")
    assert site.load().model.forward(np.array([[2.0]])).values.tolist() == [[2, 6]]
    site.write("heads.csv", "value,unit,std\n1,m,1\nNA,m,1\n3,cm,1\n")
    assert "State it in model.labels.observation.units" in site.refusal()
    assert site.load('model.labels.observation={name="head", units="m"}').observations.values[1] == 0.03


def test_the_priors_measurements_have_gaps_and_weights_too(site):
    site.write("k.csv", "x,value,std\n0.15,-10,0.25\n")
    wanted = site.load("prior.measurements=k.csv").prior.moments()
    site.write("k.csv", "Bore,X,obsval,weight\na,0.15,-10,4\nb,0.45,-9999,1\nc,0.55,-3,0\n")
    np.testing.assert_array_equal(site.load("prior.measurements=k.csv").prior.moments(), wanted)
    site.write("k.csv", "x,value,std\n0.15,-10,0.25\n0.15,-10,0.25\n")
    np.testing.assert_array_equal(site.load("prior.measurements=k.csv").prior.moments(), wanted)
    site.write("k.csv", "x,value (m/s),std\n0.15,1e-5,0.25\n")
    assert "states a unit" in site.refusal("prior.measurements=k.csv")
    site.write("k.csv", "x,value,std\n0.15,<-10,0.25\n")
    assert "cannot be conditioned on a limit" in site.refusal("prior.measurements=k.csv")
