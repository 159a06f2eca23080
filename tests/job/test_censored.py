"""Concentrations below detection, from the table to the report."""

import csv
import json

import numpy as np
import pytest
import support
from scipy import integrate, stats

from postrisk_mpi.case.load import load_case
from postrisk_mpi.models.censored import CensoredNoise

MODEL = """\
import numpy as np
SHARES = np.array([1.0, 0.6, 0.3, 0.1])
def forward(x):
    return np.exp(x[:, :1]) * SHARES
def quantity(x):
    return x[:, 0] + 0.5 * x[:, 1]
"""
CASE = """\
prior = { kind = "independent", size = 2 }
model = { kind = "python", file = "model.py", vectorized = true }
data = { file = "lab.csv" }
hazard = { above = [1.8] }
sampler = { budget = 20000 }
"""
TABLE = "well,concentration,std\na,0.9,0.4\nb,<0.5,0.1\nc,< 0.5,0.1\nd,>0.02,0.05\n"


@pytest.fixture
def case(tmp_path):
    for name, text in (("model.py", MODEL), ("case.toml", CASE), ("lab.csv", TABLE)):
        (tmp_path / name).write_text(text)
    return tmp_path / "case.toml"


def by_quadrature(law):
    """The hazard's probability. The second parameter is integrated exactly."""

    def density(x):
        c = np.exp(x)
        limits = (
            law.cdf((0.5 - 0.6 * c) / 0.1) * law.cdf((0.5 - 0.3 * c) / 0.1) * law.sf((0.02 - 0.1 * c) / 0.05)
        )
        return stats.norm.pdf(x) * law.pdf((0.9 - c) / 0.4) / 0.4 * limits

    evidence = integrate.quad(density, -9, 6, points=[-1, 0, 1], epsabs=0)[0]
    joint = integrate.quad(
        lambda x: density(x) * stats.norm.sf((1.8 - x) / 0.5), -9, 6, points=[-1, 0, 1], epsabs=0
    )
    return joint[0] / evidence


@pytest.mark.parametrize("dof", [None, 4])
def test_the_probability_matches_quadrature(case, tmp_path, dof):
    errors = ["--set=data.errors=student-t", f"--set=data.dof={dof}"] if dof else []
    done = support.postrisk("run", case, "--out", tmp_path / "run", "--repeats", 10, *errors)
    assert done.returncode == 0, done.stderr
    assert "Used 3 values beyond a detection limit." in done.stdout
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    probability = by_quadrature(stats.t(dof) if dof else stats.norm)
    (hazard,) = summary["hazards"]
    assert hazard["cov"] < 0.03
    assert hazard["probability"] == pytest.approx(probability, rel=4 * hazard["cov"])
    if dof is None:
        assert support.postrisk("report", tmp_path / "run").returncode == 0
        assert "&lt;0.5" in (tmp_path / "run/report.html").read_text()
        with open(next((tmp_path / "run").rglob("observations.csv")), encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        assert [float(row["censoring"]) for row in rows] == [0, -1, -1, 1]
        assert [float(row["misfit"]) for row in rows[1:]] == [0, 0, 0]


def test_limits_are_independent_of_correlated_rows_and_of_the_batch():
    values, stds, sides = np.array([1.0, 0.5, 2.0]), np.array([0.5, 0.1, 1.0]), np.array([0, -1, 0])
    noise = CensoredNoise(values, stds, sides, np.full((3, 3), 0.6) + 0.4 * np.eye(3), None)
    predictions = np.array([[1.2, 0.4, 1.0], [0.0, 9.0, 2.0], [1.0, np.nan, 1.0]])
    pair = stats.multivariate_normal([1, 2], [[0.25, 0.3], [0.3, 1]]).logpdf(predictions[:, ::2])
    found = noise.log_likelihood(predictions)
    np.testing.assert_allclose(found, pair + stats.norm.logcdf((0.5 - predictions[:, 1]) / 0.1), rtol=1e-12)
    assert found[1] == noise.log_likelihood(predictions[1:2])[0]
    assert noise.residuals(predictions)[:2, 1] == pytest.approx([0, 85])


@pytest.mark.parametrize(
    "table",
    [
        "conc,Lab Qualifier,std\n0.5,U,0.1\n",
        "conc;remark;std\n0,5;<;0,1\n",
        "result,detect_flag,sd\n0.5,N,0.1\n",
        "value;std\n<0,5;0,1\n",
    ],
)
def test_a_table_of_limits_alone_in_the_forms_of_laboratories(case, table):
    (case.parent / "lab.csv").write_text(table)
    (case.parent / "model.py").write_text(MODEL.replace(", 0.6, 0.3, 0.1", ""))
    found = load_case(case).noise.log_likelihood(np.array([[0.4]]))
    assert found == pytest.approx(stats.norm.logcdf(1))


def test_synth_keeps_the_limits_the_units_and_the_rows_left_out(case, tmp_path):
    (case.parent / "lab.csv").write_text(
        "Well,Conc (ug/L),std\na,900,1e-6\nb,<500,1e-6\nc,<500,1e-6\nd,NA,1\n"
    )
    np.save(tmp_path / "truth.npy", np.zeros(2))
    units = '--set=model.labels.observation={name="c", units="mg/L"}'
    done = support.postrisk(
        "synth", case, "--out", tmp_path / "made", "--truth", tmp_path / "truth.npy", units
    )
    assert done.returncode == 0, done.stderr
    header, *rows = csv.reader((tmp_path / "made/lab.csv").read_text().splitlines())
    assert header == ["Well", "Conc (ug/L)", "std"] and [row[1] for row in rows[2:]] == ["<500", "NA"]
    assert [float(row[1]) for row in rows[:2]] == pytest.approx([1000, 600])
