"""Python models with gradients of their own, from a case file to the report."""

import math

import numpy as np
import pytest
import toy
from scipy import stats

import postrisk_mpi
from postrisk_mpi import Data, InputError, Stopped, estimate
from postrisk_mpi.report import write_report
from postrisk_mpi.store.reading import read_results

MODEL = """
import numpy as np
def forward(x):
    return x[..., :2]
def forward_gradient(x, weights):
    return np.append(weights, np.zeros(len(x) - 2))
def quantity(x):
    return x[..., 0] + x[..., 2]
def quantity_gradient(x):
    return np.isin(np.arange(len(x)), [0, 2]) * 1.0
def second(x):
    return x[..., 3]
def second_gradient(x):
    return (np.arange(len(x)) == 3) * 1.0
"""
CASE = """
prior = { kind = "independent", size = 30 }
model = { kind = "python", file = "model.py", vectorized = true }
data = { file = "data.csv" }
sampler = { budget = 30000 }
"""
LAW = stats.norm(0.5, math.sqrt(1.5))  # of the quantity, given x[0] = 1 +- 1


def write(folder, tables="hazard = { above = 6.0 }", model=MODEL):
    (folder / "model.py").write_text(model)
    (folder / "data.csv").write_text("value,std\n1,1\n0,0.1\n")
    (folder / "case.toml").write_text(CASE + tables)
    return folder / "case.toml"


def assert_near(found, probability):
    assert abs(math.log(found.probability / probability)) < 4 * found.cov < 1.6


def test_a_stopped_run_goes_on_to_the_exact_answer_within_its_budget(tmp_path):
    case, out = write(tmp_path), tmp_path / "run"
    with pytest.raises(Stopped):
        postrisk_mpi.run(case, out, walltime=0)
    summary = postrisk_mpi.run(case, out)
    assert_near(summary.hazards[0], LAW.sf(6.0))
    assert 25_000 < summary.evaluations.runs <= 30_000 and not summary.evaluations.twin
    assert "The calculation can be relied on" in write_report(out).read_text()


def test_a_run_that_fails_by_chance_at_the_start_of_a_chain_is_made_again(tmp_path):
    flaky = MODEL + (
        "import itertools\n"
        "calls, sound = itertools.count(1), quantity\n"
        "def quantity(x):\n"
        "    return sound(x) if next(calls) % 97 else np.nan\n"
    )
    case, overrides = write(tmp_path, model=flaky), {"model.vectorized": False}
    summary = postrisk_mpi.run(case, tmp_path / "run", overrides=overrides)
    assert_near(summary.hazards[0], LAW.sf(6.0))
    assert not any("given up" in text for text in summary.warnings)


def test_each_forecast_follows_the_gradient_of_its_own_quantity(tmp_path):
    tables = '[forecasts.first]\nabove = 4.0\n[forecasts.second]\nquantity = "second"\nabove = 4.0\n'
    first, second = postrisk_mpi.run(write(tmp_path, tables), tmp_path / "run").forecasts
    assert_near(first.hazards[0], LAW.sf(4.0))
    assert_near(second.hazards[0], stats.norm.sf(4.0))
    assert "could have been missed" not in write_report(tmp_path / "run/forecasts/second").read_text()


def test_check_compares_the_gradients_with_finite_differences(tmp_path, capsys):
    toy.command("check", write(tmp_path))
    assert "differ from finite differences by 0.00%" in capsys.readouterr().out
    toy.command("check", write(tmp_path, model=MODEL.replace("[0, 2]) * 1.0", "[0, 1]) * 1.0")))
    assert "a gradient is wrong" in capsys.readouterr().out


def test_a_gradient_of_the_wrong_size_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"forward_gradient\(\) returned 2 numbers, but there are 30"):
        estimate(
            tmp_path,
            prior=[stats.norm()] * 30,
            forward=lambda x: x[:2],
            forward_gradient=lambda x, weights: weights,
            data=Data(np.zeros(2), std=1.0),
        )


def test_a_function_that_only_has_a_gradients_name_is_left_alone(tmp_path, capsys):
    toy.command("check", write(tmp_path, model=MODEL.replace("(x, weights)", "(x)")))
    said = capsys.readouterr().out
    assert "forward_gradient() is not used as a gradient" in said and "No twin guides the run" in said


def test_a_run_with_two_modes_gives_the_same_answer_with_a_checkpoint_in_every_phase(tmp_path):
    """The first datum is now the square of x[0], so x[0] is near 1 or -1. The leak is a second pathway."""
    model = (
        MODEL
        + """
def forward(x):
    return np.stack([20.0 * x[..., 0] ** 2 - 19.0, x[..., 1]], axis=-1)
def forward_gradient(x, weights):
    return np.append(weights * [40.0 * x[0], 1.0], np.zeros(len(x) - 2))
def quantity(x):
    return np.maximum(x[..., 0] + x[..., 2], 9.0 * x[..., 3] - 27.0)
def quantity_gradient(x):
    leaks = 9.0 * x[3] - 27.0 > x[0] + x[2]
    return np.isin(np.arange(len(x)), [3] if leaks else [0, 2]) * (9.0 if leaks else 1.0)
"""
    )
    case = write(tmp_path, "hazard = { above = 4.5 }", model)
    case.write_text(case.read_text().replace("30000", "60000"))
    summary = postrisk_mpi.run(case, tmp_path / "run", checkpoint_every=0.05)
    assert_near(summary.hazards[0], stats.norm.sf([3.5, 5.5]).mean() + stats.norm.sf(3.5))
    assert summary.diagnostics["modes"] == 2 and not summary.warnings
    assert summary == postrisk_mpi.run(case, tmp_path / "at-once")
    results = read_results(tmp_path / "run")
    assert len(results.hazard.quantity) and (results.hazard.quantity >= 4.5).all()
    assert "The calculation can be relied on" in write_report(tmp_path / "run").read_text()
