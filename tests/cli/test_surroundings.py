"""The command where its output cannot be written, its memory is short, or its input is past all limits."""

import os
import re
from contextlib import closing
from dataclasses import replace

import pytest
import support
import toy

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError
from postrisk_mpi.job import check, memory
from postrisk_mpi.smc.forecast import forecast
from postrisk_mpi.store import file_system

FIELD = "prior.shape=[51, 51]"


def in_shell(script, *words, env=None):
    command = ("bash", "-c", script, "bash", support.BIN / "postrisk", *words)
    return support.finish(support.start(*command, env=env), 60)


@pytest.mark.parametrize(
    "script",
    ['"$@" > /dev/full 2>&1', '"$@" >&- 2>&-', '"$@" 2>&1 | true; exit ${PIPESTATUS[0]}'],
    ids=["full", "closed", "broken pipe"],
)
def test_output_that_cannot_be_written_changes_no_exit_status(tmp_path, script):
    case = toy.write(tmp_path)
    talking = "def forward(field):\n    print('x' * 9000)\n    os.system('echo from C')\n"
    (tmp_path / "model.py").write_text(toy.MODEL.replace("def forward(field):\n", talking))
    words = ("run", case, "--out", tmp_path / "out")
    assert in_shell(script, *words, env={"TOY_FAULT": "forward 20 0 signal"}).returncode == 75
    assert in_shell(script, *words).returncode == 0
    assert in_shell(script, *words, "--no-such-flag").returncode == 2


def test_lost_output_is_mentioned():
    assert "standard output cannot be written: No space" in in_shell('"$@" > /dev/full', "init").stderr


def test_check_is_not_refused_among_the_variables_of_a_slurm_step(tmp_path):
    result = support.postrisk(
        "check", toy.write(tmp_path), env={"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0"}
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (
            (FIELD, "sampler.particles=10000000"),
            r"10,000,000 particles of 2,601 unknowns need at least 4\d\d\.\d GB",
        ),
        (("sampler={chains=6000000}",), "need at least .* a rank, and ulimit leaves"),
    ],
)
def test_a_run_that_cannot_fit_in_memory_is_refused_at_once(tmp_path, settings, said):
    words = ("run", toy.write(tmp_path), "--out", tmp_path / "out", *(f"--set={one}" for one in settings))
    result = in_shell('ulimit -v 4000000; "$@"', *words)
    assert result.returncode == 2 and re.search(said, result.stderr), result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("particles = 12", "chains = 10000000", "100,000,000 particles, and the limit"),
        ("particles = 12", f"budget = 1{'0' * 400}", "line 22: a number is too long"),
        ("particles = 12", f"budget = 1{'0' * 30}", "budget: is past the limit"),
        ("particles = 12", "budget = 1e300", "sampler.budget"),
        ("particles = 12", f"budget = 0x{'f' * 400}", "a number is too long"),
        ("steps = 3\n\n", f"steps = {2**64}\n\n", "steps: must be less than or equal to 10000000"),
        ("seed = 3", f"x = 1d0\ny = {'[' * 100_000}{']' * 100_000}", "line 2: .* too deeply nested"),
        ("[risk]", f"[{'a.' * 100_000}a]", "too deeply nested"),
        ("[risk]", "[" + '"a" . ' * 100_000 + "a]", "too deeply nested"),
    ],
    ids=lambda text: text[:20],
)
def test_input_past_a_limit_is_refused(tmp_path, old, new, said):
    case = toy.write(tmp_path, toy.CASE.replace(old, new))
    for words in (("run", case, "--out", tmp_path / "out"), ("check", case)):
        with pytest.raises(InputError, match=said):
            toy.command(*words)


@pytest.mark.parametrize(
    "setting", [f"sampler.budget={'9' * 401}", f"{'a.' * 50_000}a=1", f"x={'[' * 99_999}"], ids=len
)
def test_settings_past_a_limit_are_refused_in_a_short_message(tmp_path, setting):
    with pytest.raises(InputError, match="--set") as caught:
        toy.command("check", toy.write(tmp_path), "--set", setting)
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize(
    ("line", "place"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/job_7", "memory/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_of_a_job_is_that_of_its_tightest_control_group(tmp_path, line, place):
    (tmp_path / "cgroup").write_text(f"2:cpu:/other\n{line}\n")
    (tmp_path / place).parent.mkdir(parents=True)
    (tmp_path / place).write_text("123456789\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert memory.host_memory(tmp_path / "cgroup", tmp_path) == 123456789


def test_a_run_that_passes_the_memory_of_its_host_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 1e9)
    with pytest.raises(InputError, match=r"need at least 4\.2 GB on .*, where the job has 1\.0 GB"):
        toy.command(
            "run",
            toy.write(tmp_path),
            "--out",
            tmp_path / "out",
            "--set",
            FIELD,
            "--set=sampler.particles=100000",
        )


@pytest.mark.parametrize("variable", ["POSTRISK_WRITERS", "POSTRISK_RETRY_SECONDS", "POSTRISK_HOST_SECONDS"])
def test_a_mistyped_variable_is_refused_at_the_start(tmp_path, monkeypatch, variable):
    monkeypatch.setenv(variable, "-1")
    with pytest.raises(InputError, match=f"{variable} is '-1'"):
        toy.command("run", toy.write(tmp_path), "--out", tmp_path / "out")


def test_one_rank_writes_on_nfs_unless_told_otherwise(tmp_path, monkeypatch):
    home, mounts = tmp_path / "my home", tmp_path / "mounts"
    spelt = os.fspath(home).replace(" ", "\\040")
    mounts.write_text(
        f"a / ext4 rw 0 0\nb {spelt} autofs rw 0 0\nc {spelt} nfs4 rw 0 0\nd {spelt}2 lustre rw 0 0\n"
    )
    home.mkdir()
    assert [file_system.kind(place, mounts) for place in (tmp_path, home / "run")] == ["ext4", "nfs4"]
    for kind, choice, several in (
        ("lustre", "", True),
        ("nfs4", "", False),
        ("nfs4", "all", True),
        ("xfs", "One", False),
    ):
        monkeypatch.setattr(file_system, "kind", lambda _, kind=kind: kind)
        monkeypatch.setenv("POSTRISK_WRITERS", choice)
        assert file_system.takes_several_writers(home / "file") is several
    assert not list(home.iterdir())


def test_space_is_checked_without_writing_where_it_cannot_be_reserved(tmp_path, monkeypatch):
    monkeypatch.setattr(file_system, "_allocate", lambda *_: 95)
    file_system.reserve(tmp_path / "file", 10**7)
    assert (tmp_path / "file").stat().st_blocks == 0
    with pytest.raises(OSError, match="No space left"):
        file_system.reserve(tmp_path / "file", 10**18)


def test_check_advises_few_ranks_for_a_small_budget_or_a_quick_model(tmp_path):
    """benchmarks/busy_ranks.py finds 16 ranks busy for four fifths of the time with 5,000 slow runs."""
    path = toy.write(tmp_path, toy.CASE.partition("[sampler]")[0])

    def advised(seconds, budget):
        with closing(load_case(path, [f"sampler.budget={budget}"])) as case:
            trials = [replace(trial, seconds=seconds) for trial in check.try_models(case)]
            return check.estimate_costs(case, trials, 1, forecast(case.problem, case.settings)).busy_ranks

    assert advised(1e-5, 5000) < advised(1.0, 5000) == 16
    assert advised(1.0, 500_000) > 100
