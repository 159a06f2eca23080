"""Several forecasts from one posterior, and new questions to a finished run."""

import json
import math
import re

import pytest
import support
from report.pages import Page
from scipy import stats

import postrisk_mpi
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.pool import pool_runs
from postrisk_mpi.models.python import PythonModel
from postrisk_mpi.report import forecasts, write_report
from postrisk_mpi.store.reading import read_results

MODEL = """
def forward(scalars):
    return scalars[:, :1]
def quantity(scalars):
    return scalars[:, 0]
def second(scalars):
    return 1000 * scalars[:, 1]
"""
BASE = """
prior = { kind = "independent", size = 2 }
model = { kind = "python", file = "model.py", vectorized = true }
data = { file = "data.csv" }
sampler = { budget = 12000 }
"""
FIRST = "[forecasts.first]\nabove = 1.5\n"
SECOND = '[forecasts.second]\nquantity = "second"\nbelow = [-2000, -2500]\n'
JOINED = """
[forecasts.either]
any_of = { first = 1.5, second = -2500 }
[forecasts.both]
all_of = { first = 1.5, second = -2000 }
"""
# The datum 0 +- 1 leaves the first parameter normal, with variance 1/2.
P_FIRST, P_SECOND = stats.norm.sf(1.5 * math.sqrt(2)), stats.norm.sf([2.0, 2.5])


@pytest.fixture
def run(tmp_path, monkeypatch):
    calls, forward = [], PythonModel.forward
    monkeypatch.setattr(
        PythonModel, "forward", lambda self, rows: calls.append(len(rows)) or forward(self, rows)
    )
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "data.csv").write_text("value,std\n0,1\n")

    def run(tables, out="run", **options):
        """Returns the summary, and the runs of the forward model."""
        (tmp_path / "case.toml").write_text(BASE + tables)
        calls.clear()
        summary = postrisk_mpi.run(tmp_path / "case.toml", tmp_path / out, **options)
        return summary, sum(calls)

    return run


def second_stage_runs(folder):
    history = read_results(folder).findings.history
    return history.forward[(history.stage == "risk").argmax() :].sum()


def test_forecasts_and_their_joins_have_the_exact_probabilities(run, tmp_path):
    summary, _ = run(FIRST + SECOND + JOINED)
    exact = {
        "first": [P_FIRST],
        "second": P_SECOND,
        "either": [P_FIRST + P_SECOND[1] - P_FIRST * P_SECOND[1]],
        "both": [P_FIRST * P_SECOND[0]],
    }
    assert summary.status == "complete" and [one.name for one in summary.forecasts] == list(exact)
    for forecast in summary.forecasts:
        for estimate, truth in zip(forecast.hazards, exact[forecast.name], strict=True):
            assert estimate.cov < 0.1 and estimate.probability == pytest.approx(truth, rel=4 * estimate.cov)
    assert postrisk_mpi.read_summary(tmp_path / "run") == summary
    assert "margin of all of first, second" in write_report(tmp_path / "run").read_text()
    for folder, others in (
        ("", ["second", "either", "both"]),
        ("forecasts/both", ["first", "second", "either"]),
    ):
        page = Page(tmp_path / "run" / folder / "report.html").text
        listed = page[page.index("The other forecasts") : page.index("What it rests on")]
        likeliest_first = sorted(others, key=lambda name: -exact[name][0])
        assert re.findall(r'"(\w+)": the probability that', listed) == likeliest_first


@pytest.mark.parametrize("how", ["added", "replaced"])
def test_a_later_forecast_runs_no_first_stage_and_agrees_with_a_run_from_the_start(run, tmp_path, how):
    fresh, _ = run(SECOND, "fresh")
    run(FIRST)
    summary, calls = run(FIRST + SECOND if how == "added" else SECOND)
    folder = tmp_path / "run" / summary.forecasts[-1].folder
    assert calls == second_stage_runs(folder)
    later = postrisk_mpi.read_summary(folder)
    assert later.evaluations.runs == fresh.evaluations.runs
    for one, other in zip(later.hazards, fresh.hazards, strict=True):
        assert one.probability == pytest.approx(other.probability, rel=3 * other.cov)


def test_without_a_bridge_a_later_forecast_has_the_bits_of_a_run_from_the_start(run):
    """The bridge at the posterior is fitted with the help of the first forecast's quantity."""
    plain = {"overrides": {"sampler.move": "pcn"}}
    run(FIRST, **plain)
    assert run(SECOND, **plain)[0] == run(SECOND, "fresh", **plain)[0]


def test_a_forecast_in_a_file_of_its_own_may_change(run, tmp_path):
    tables = '[forecasts.own]\nmodel = { file = "later.py" }\nabove = 2\n'
    for shift in (0, 1):
        (tmp_path / "later.py").write_text(f"def quantity(scalars):\n    return scalars[:, 1] - {shift}\n")
        (estimate,) = run(tables)[0].hazards
        assert estimate.probability == pytest.approx(stats.norm.sf(2 + shift), rel=4 * estimate.cov)
    assert "goes on from its stored posterior" in (tmp_path / "run/run.log").read_text()


def test_more_budget_goes_to_the_second_stage_and_less_is_refused(run, tmp_path):
    small, _ = run(FIRST)
    large, calls = run(FIRST, overrides={"sampler.budget": 40000})
    assert calls == second_stage_runs(tmp_path / "run") and 30000 < large.evaluations.runs <= 40000
    (estimate,) = large.hazards
    assert estimate.cov < small.hazards[0].cov
    assert estimate.probability == pytest.approx(P_FIRST, rel=4 * estimate.cov)
    with pytest.raises(InputError, match=r"sampler\.budget was 40000 and is now 12000"):
        run(FIRST)


def test_a_run_is_complete_only_with_all_its_forecasts(run, tmp_path):
    unbroken, _ = run(FIRST + SECOND, "unbroken")

    def fail_in_the_second(line):
        if (tmp_path / "run/forecasts/second/checkpoints/repeat-0001-posterior.h5").exists():
            raise KeyError(line)

    with pytest.raises(KeyError):
        run(FIRST + SECOND, progress=fail_in_the_second)
    stored = json.loads((tmp_path / "run/summary.json").read_text())
    assert [stored["status"], *(one["status"] for one in stored["forecasts"])] == [
        "failed",
        "complete",
        "failed",
    ]
    assert run(FIRST + SECOND)[0] == unbroken


def test_runs_with_forecasts_are_pooled(run, tmp_path):
    parts = [run(FIRST + SECOND, f"seed{seed}", seed=seed)[0] for seed in (1, 2)]
    pooled = pool_runs([tmp_path / "seed1", tmp_path / "seed2"], tmp_path / "pooled")
    assert pooled.forecasts[1].hazards[0].repeats == tuple(
        one.forecasts[1].hazards[0].probability for one in parts
    )
    assert [one.folder for one in forecasts.read(tmp_path / "pooled")] == [
        tmp_path / "pooled",
        tmp_path / "pooled/forecasts/second",
    ]


@pytest.mark.mpi
def test_forecasts_have_the_same_bits_on_three_ranks(run, tmp_path):
    alone, _ = run(FIRST + SECOND + JOINED)
    done = support.postrisk("run", tmp_path / "case.toml", "--out", tmp_path / "ranks", ranks=3)
    assert done.returncode == 0, done.stderr
    assert "Forecast both, in forecasts/both:" in done.stdout
    assert postrisk_mpi.read_summary(tmp_path / "ranks") == alone


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        (FIRST + "below = 1\n", r"line 6: forecasts\.first: give exactly one of"),
        (FIRST + '[forecasts.x]\nany_of = ["first", "frist"]', "Did you mean 'first'"),
        (FIRST + SECOND + '[forecasts.x]\nall_of = ["first", "second"]', "second has several thresholds"),
        (
            FIRST + SECOND + "[forecasts.x]\nany_of = {first = 1, second = -2000}",
            "1 is no threshold of first",
        ),
        (FIRST + "quantity = 3\n", r"line 8: forecasts\.first\.quantity: must be text"),
        (
            FIRST + 'model = { file = "none.py" }\n',
            r"line 8: forecasts\.first\.model\.file: there is no file",
        ),
        ('[forecasts."../up"]\nabove = 1\n', "must be up to 40 letters"),
    ],
)
def test_a_mistake_is_named_at_its_own_key(run, tmp_path, tables, said):
    with pytest.raises(InputError, match=said):
        run(tables)
    assert not (tmp_path / "run").exists()
