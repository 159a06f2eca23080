"""A job's cost is all its CPU time, in bare runs of the model."""

import json
import re
import resource
import sys
from collections import Counter

import pytest
import support
import toy
from models.twin import test_guided_runs as strip
from watched import Wrappers

import postrisk_mpi
from postrisk_mpi.job.pool import pool_runs
from postrisk_mpi.models import cpu, runner
from postrisk_mpi.store.cost import Cost, add_to_ledger, read_cost, read_spent
from postrisk_mpi.store.folder import Folder

BURN = "import time\nwhile time.process_time() < {}: pass"
# Each call uses 2 ms of CPU time, however busy the machine is.
MODEL = """
import time
def quantity(scalars):
    end = time.process_time() + 0.002
    while time.process_time() < end:
        pass
    return scalars[0]
"""
CASE = """
prior = { kind = "independent", size = 2 }
model = { kind = "python", file = "model.py" }
hazard = { above = 1.0 }
sampler = { budget = 200 }
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_the_parts_are_in_bare_runs_and_the_ledgers_add_up(tmp_path):
    folder = Folder(tmp_path)
    folder.make_checkpoints()
    assert read_cost(folder) is None
    second = 10**9
    for rank in (0, 0, 4):
        spent = {"total": 10 * second, "model": 4 * second, "twin": 5 * second, "model forward": 2}
        add_to_ledger(folder.ledger(rank), Counter(spent))
    assert read_cost(folder) == Cost(30.0, 2.0, 15.0, 6.0, 7.5, 1.5)
    add_to_ledger(folder.ledger(0), Counter({"bare": second, "bare runs": 2}))
    assert read_cost(folder) == Cost(30.0, 0.5, 60.0, 24.0, 30.0, 6.0)
    folder.ledger(4).write_text('{"cut": ')
    assert read_cost(folder).cpu_seconds == 20.0


@pytest.mark.skipif(sys.platform != "linux", reason=f"{support.CANNOT} time a living child")
def test_a_program_is_counted_once_whether_its_supervisor_lives_or_has_ended(tmp_path):
    began = cpu.seconds(only_programs=True)
    runner.run([sys.executable, "-c", BURN.format(0.3)], tmp_path, 60.0)
    living = cpu.seconds(only_programs=True) - began
    runner.shut_down()
    assert 0.3 - 2 * cpu.TICK <= living <= cpu.seconds(only_programs=True) - began < 2 * 0.3 - 4 * cpu.TICK


def test_the_cost_grows_with_each_job_and_leaves_out_the_callers_work(case, tmp_path, capsys):
    before = cpu.seconds()
    first = postrisk_mpi.run(case, tmp_path / "run")
    assert first.cost.model == pytest.approx(first.evaluations.quantity)
    assert 0.002 * first.evaluations.quantity < first.cost.cpu_seconds <= cpu.seconds() - before
    assert first.cost.total == pytest.approx(first.cost.model + first.cost.rest)
    assert postrisk_mpi.run(case, tmp_path / "run").cost == first.cost

    both = postrisk_mpi.run(case, tmp_path / "run", repeats=2)
    assert both.cost.model == pytest.approx(both.evaluations.quantity)
    assert "cost" not in json.loads((tmp_path / "run/summary.json").read_text()), "which must repeat"
    toy.command("status", tmp_path / "run")
    assert f"cost: {both.cost.total:,.0f} bare runs" in capsys.readouterr().out

    other = postrisk_mpi.run(case, tmp_path / "other", seed=2)
    for _ in range(2):
        pooled = pool_runs([tmp_path / "run", tmp_path / "other"], tmp_path / "pooled")
        assert pooled.cost.cpu_seconds == pytest.approx(both.cost.cpu_seconds + other.cost.cpu_seconds)


@pytest.mark.mpi
def test_the_cost_has_the_time_of_all_ranks_and_groups(case, tmp_path):
    def of_children():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = of_children()
    done = support.postrisk(
        "run", case, "--out", tmp_path / "run", "--repeats=2", "--side-by-side=2", ranks=3
    )
    assert done.returncode == 0, done.stderr
    used = of_children() - before
    summary = postrisk_mpi.read_summary(tmp_path / "run")
    assert summary.cost.model == pytest.approx(summary.evaluations.quantity)
    assert 2 / 3 * used < summary.cost.cpu_seconds <= used


@pytest.mark.modflow
def test_the_bare_run_of_modflow_is_that_of_the_untouched_model(tmp_path, capsys):
    case = strip.write_case(tmp_path)
    burn = f'{sys.executable} -c "{BURN.format(0.3)}"'
    Wrappers(tmp_path).write("mf6", f'[ "${{PWD##*/}}" = proof ] && {burn}')
    changes = {"model.bin": "bin", "sampler.budget": 150, "sampler.twin_budget": 10000, "hazard.above": 24.0}
    cost = postrisk_mpi.run(case, tmp_path / "run", overrides=changes).cost
    assert cost.bare_seconds >= 0.3 - 2 * cpu.TICK
    assert cost.twin > 0 and cost.model > 0
    assert cost.rest > 1.5  # the two runs of the proof
    assert read_spent(Folder(tmp_path / "run"))["bare runs"] == 1

    toy.command("check", case, "--draws=1", "--out", tmp_path / "check.csv", "--set=model.bin=bin")
    said = re.search(r"cost +\S+ bare runs of the model \((\d+) ms .* for the twin", capsys.readouterr().out)
    assert int(said[1]) >= 280
