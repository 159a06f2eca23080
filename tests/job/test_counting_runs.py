"""An executable runs once for each parameter set that the summary counts, and for each further run."""

import re
import shutil
from dataclasses import dataclass, field, replace

import flopy
import numpy as np
import pytest
import support
import toy
from models.modflow import strips
from models.twin import test_guided_runs as strip
from problems import Linear
from watched import SAMPLING, Wrappers, write_command_case

from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics
from postrisk_mpi.smc.counts import Allowance
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Work
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import read_identity, write_identity

GUIDED = ("sampler.budget=150", "sampler.twin_budget=10000", "hazard.above=24.0")
PLAIN = ("sampler={budget=300, twin=false}", "hazard.above=24.0")
FEW = ("sampler={particles=8, move='pcn'}", "posterior={exponents=[0.3, 1.0], steps=2}", "risk.steps=2")
LEAKING = """\
prior = { kind = "field", mean = 0.0, std = 0.5, length = 40.0 }
data.file = "heads.csv"
hazard.below = 190.0

[model]
kind = "modflow"
folder = "model"
flow = "m.nam"
transport = "t.nam"
uncertain = { array = "k", apply = "multiply" }
quantity = { kind = "breakthrough_time", cells = [[1, 1, 9]], detection_limit = 0.5 }
"""


def run(case, *changes, ranks=None, out="run", command="run"):
    """Returns the summary's counts."""
    words = (command, case, "--out", case.parent / out, "--quiet", *(f"--set={one}" for one in changes))
    if ranks:
        done = support.postrisk(*words, ranks=ranks, timeout=120)
        assert done.returncode == 0, done.stderr
    else:
        assert toy.command(*words) == 0
    return toy.summary(case.parent / out)["evaluations"]


def logged(folder, name):
    return sum(map(int, re.findall(rf"started.* {name} (\d+) times", (folder / "run.log").read_text())))


@pytest.mark.modflow
@pytest.mark.mpi
@pytest.mark.parametrize("changes", [GUIDED, PLAIN], ids=["guided", "plain"])
def test_modflow_runs_once_for_each_counted_set_on_any_ranks(tmp_path, changes):
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    counted = run(case, *changes, "model.bin=bin")
    assert bool(counted["twin"]) == (changes is GUIDED)
    assert (wrappers.calls("mf6", SAMPLING), counted["further"]) == (counted["runs"], 0)
    assert counted["runs"] < wrappers.calls("mf6") == logged(tmp_path / "run", "mf6") <= counted["runs"] + 5
    assert "prove the model" in counted["uncounted"]

    wrappers.log.write_text("")
    run(case, *changes, "model.bin=bin", ranks=3, out="ranks")
    assert wrappers.calls("mf6", SAMPLING) == counted["runs"]
    assert wrappers.calls("mf6") == logged(tmp_path / "ranks", "mf6")
    assert toy.numbers(tmp_path / "ranks") == toy.numbers(tmp_path / "run")


@pytest.mark.modflow
def test_a_forecast_model_makes_a_further_run_for_each_quantity(tmp_path):
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    shutil.copytree(tmp_path / "model", tmp_path / "later")
    counted = run(case, *FEW, "hazard.above=22.0", "model.bin=bin", "model.forecast.folder=later")
    assert wrappers.calls("mf6", ["model"]) == counted["runs"]
    assert wrappers.calls("mf6", ["forecast"]) == counted["further"] == counted["quantity"] > 0


@pytest.mark.modflow
@pytest.mark.parametrize("changes", [(), ("risk.posterior_steps=3",)], ids=["at once", "after more steps"])
def test_transport_goes_on_from_the_flow_or_counts_a_further_run(tmp_path, changes):
    strips.transport(strips.flow(tmp_path / "model", lengths=(600.0,)), [1.0])
    (tmp_path / "heads.csv").write_text("row,column,value,std\n1,6,11.1,0.2\n")
    (tmp_path / "case.toml").write_text(LEAKING)
    wrappers = Wrappers(tmp_path, "mfnwt", "mt3dusgs")
    counted = run(tmp_path / "case.toml", *FEW, *changes, "model.bin=bin")
    plumes = wrappers.calls("mt3dusgs", ["plume"])  # each after a run that finds the moment to show
    assert 0 < counted["further"] < counted["quantity"]
    assert wrappers.calls("mfnwt", SAMPLING) == counted["runs"] + counted["further"] + plumes
    assert wrappers.calls("mt3dusgs", SAMPLING) == counted["quantity"] + plumes


@pytest.mark.modflow
def test_a_second_forecast_runs_again_only_for_the_posteriors_quantities(tmp_path):
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    low = "forecasts.low={quantity={kind='lowest_head', cells=[[1, 1, 5]]}, below=18.5}"
    first = run(case, *FEW, "hazard.above=22.0", low, "model.bin=bin")
    second = toy.summary(tmp_path / "run/forecasts/low")["evaluations"]
    shared = 8 + 2 * 8 * 2  # the draws, and two steps at each of two exponents
    assert (first["further"], second["further"]) == (0, 8)
    assert wrappers.calls("mf6", SAMPLING) == first["runs"] + second["runs"] - shared + second["further"]


@pytest.mark.modflow
def test_a_stop_signal_waits_for_one_run(tmp_path):
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    wrappers.stop_at_call("mf6", 60)
    changes = [f"--set={change}" for change in (*GUIDED, "model.bin=bin")]
    assert toy.command("run", case, "--out", tmp_path / "run", *changes) == 75
    assert wrappers.calls("mf6") == 60


@pytest.mark.modflow
def test_simulate_runs_each_set_once(tmp_path):
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    np.save(tmp_path / "sets.npy", np.random.default_rng(1).normal(size=(4, strip.CELLS)))
    toy.command("simulate", case, "--parameters", tmp_path / "sets.npy", "--set=model.bin=bin")
    assert wrappers.calls("mf6", SAMPLING) == 4
    assert wrappers.calls("mf6", ["reach"]) == 0


@pytest.mark.modflow
def test_commands_on_a_stored_run_do_not_repeat_the_proof(tmp_path):
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    run(case, *FEW, "hazard.above=22.0", "model.bin=bin")
    assert wrappers.calls("mf6", ["reach"])
    wrappers.log.write_text("")
    toy.command("export", tmp_path / "run", "--out", tmp_path / "recalled")
    assert wrappers.calls("mf6") == 0

    folder = Folder(tmp_path / "run")
    write_identity(folder, replace(read_identity(folder), proofs={}))  # as the first release leaves it
    toy.command("export", tmp_path / "run", "--out", tmp_path / "proved")
    assert wrappers.calls("mf6", ["proof"])
    assert toy.contents(tmp_path / "recalled") == toy.contents(tmp_path / "proved")

    toy.command("heads", tmp_path / "run", "--particles=2")
    toy.command("synth", case, "--out", tmp_path / "made", "--set=model.bin=bin")
    assert wrappers.calls("mf6") == wrappers.calls("mf6", ["proof", "heads", "model"])


@pytest.mark.modflow
def test_an_export_without_a_proof_tells_old_outputs_from_input(tmp_path):
    strips.flow(tmp_path / "model", lengths=(600.0,))
    name_file = tmp_path / "model/m.nam"
    name_file.write_text(name_file.read_text() + "DATA 91 kept.txt\nDATA 92 later.txt\n")
    (tmp_path / "model/kept.txt").write_text("1\n")
    (tmp_path / "heads.csv").write_text("row,column,value,std\n1,6,11.1,0.2\n")
    case = tmp_path / "case.toml"
    case.write_text(LEAKING.replace('transport = "t.nam"\n', ""))
    run(case, *FEW, "model.quantity={kind='lowest_head', cells=[[1, 1, 9]]}")
    (tmp_path / "model/later.txt").write_text("from a run of the user's own\n")
    toy.command("export", tmp_path / "run", "--out", tmp_path / "exported")
    assert [path.name for path in (tmp_path / "exported").glob("*.txt")] == ["kept.txt"]


@pytest.mark.mpi
def test_a_command_runs_once_for_each_counted_set_on_any_ranks(tmp_path):
    case = write_command_case(tmp_path)
    counted = run(case, "sampler.budget=700")
    assert counted["search"] and not counted["further"]
    assert (tmp_path / "calls").read_text().count("run") == counted["runs"]
    run(case, "sampler.budget=700", ranks=3, out="ranks")
    assert (tmp_path / "calls").read_text().count("run") == 2 * counted["runs"]
    assert toy.numbers(tmp_path / "ranks") == toy.numbers(tmp_path / "run")


@pytest.mark.parametrize(
    ("command", "changes"),
    [
        ("run", (*FEW, "risk.posterior_steps=3")),
        ("run", (*FEW, "screen={kind='python', file='cheap.py'}", "sampler.screen_steps=2")),
        ("mcmc", ("mcmc={chains=3, steps=40}",)),
    ],
    ids=["posterior steps", "screen", "mcmc"],
)
def test_a_quantity_that_is_asked_for_later_takes_no_run(tmp_path, command, changes):
    case = write_command_case(tmp_path)
    cheap = "def forward(x):\n    return [x[0] - x[1]]\ndef quantity(x):\n    return x[0] + x[1]\n"
    (tmp_path / "cheap.py").write_text(cheap)
    counted = run(case, *changes, command=command)
    assert counted["quantity"] and (tmp_path / "calls").read_text().count("run") == counted["runs"]


@dataclass
class Instant:
    """A task that takes no time, as when a set is out of range. It notes the sizes of its blocks."""

    blocks: list = field(default_factory=list)
    ticks: int = 1

    def run(self, chains, rows, first):
        self.blocks.append(len(rows))
        yield


def blocks_of_instant_ticks(code):
    problem, task = Linear().problem(0.1), Instant()
    problem = replace(problem, simulator=replace(problem.simulator, batch=1, code=code))
    executor = Executor(problem, Settings(), Team.alone())
    executor.run(task, executor.blank_chains(300), Work(), Allowance(1.0, {}), lambda: False)
    return np.array(task.blocks)


def test_quick_ticks_give_an_executable_no_block_and_other_models_a_slowly_growing_one():
    assert blocks_of_instant_ticks("executable").tolist() == [1] * 300
    blocks = blocks_of_instant_ticks("python")
    assert (blocks[1:] <= heuristics.BLOCK_GROWTH * np.maximum.accumulate(blocks)[:-1]).all()


def test_a_quantity_command_goes_on_from_the_first_command_or_counts_a_further_run(tmp_path):
    case = write_command_case(tmp_path)
    strips.script(tmp_path / "model", "then.sh", f'echo then >> "{tmp_path}/calls"')
    counted = run(case, *FEW, "model.quantity_command=['./then.sh']")
    calls = (tmp_path / "calls").read_text().split()
    assert 0 < counted["further"] < counted["quantity"] == calls.count("then")
    assert calls.count("run") == counted["runs"] + counted["further"]
    assert [one["name"] for one in toy.summary(tmp_path / "run")["executables"]] == ["sh", "then.sh"]


@pytest.mark.modflow
@pytest.mark.mpi
def test_one_rank_makes_the_run_that_the_twin_needs(tmp_path):
    """The twin takes the flows of a DRT package from a run of the model."""
    model = strips.flow(tmp_path / "model")
    flopy.modflow.ModflowDrt(model, stress_period_data={0: [[0, 0, 3, 11.0, 5.0, 0, 0, 0, 0.0]]})
    model.write_input()
    (tmp_path / "heads.csv").write_text("row,column,value,std\n1,6,11.1,0.2\n")
    (tmp_path / "case.toml").write_text(LEAKING)
    wrappers = Wrappers(tmp_path, "mfnwt")
    keys = "model={kind='modflow', folder='model', flow='m.nam', bin='bin'}"
    changes = (keys, "model.uncertain={array='k', apply='multiply'}")
    changes += ("model.quantity={kind='lowest_head', cells=[[1, 1, 7]]}",)
    changes += ("forecasts.low={quantity={kind='lowest_head', cells=[[1, 1, 5]]}, below=10.0}",)
    words = ("check", tmp_path / "case.toml", "--draws=1", "--out", tmp_path / "check.csv")
    done = support.postrisk(*words, *(f"--set={change}" for change in changes), ranks=3, timeout=120)
    assert done.returncode == 0, done.stderr
    assert wrappers.calls("mfnwt", ["twin"]) == 3  # the second forecast's is built again at its turn


@pytest.mark.modflow
def test_a_model_that_does_not_run_as_it_stands_is_kept(tmp_path):
    case = strip.write_case(tmp_path)
    Wrappers(tmp_path, "mf6").write("mf6", "echo no licence", "exit 4")
    with pytest.raises(InputError, match=r"as it stands(.|\n)*is kept in .*run/failed/1"):
        run(case, "model.bin=bin")
    assert (tmp_path / "run/failed/1/proof/mfsim.nam").exists()
