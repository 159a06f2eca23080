"""Every command shows how an executable has failed, and gives the true share of the failures."""

import re
from pathlib import Path

import numpy as np
import pytest
import support
import toy
from models.twin import test_guided_runs as strip
from watched import Wrappers, write_command_case

from postrisk_mpi.errors import RunError

BROKEN = ("seq 40", "echo 'No module named pyemu' >&2", "exit 1")


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def kept_folder(text):
    return Path(re.search(r"is kept in (\S+)", text)[1])


@pytest.mark.parametrize("words", [("check",), ("run", "--out", "run")])
def test_a_model_that_never_works_shows_its_last_lines_and_its_folder(tmp_path, words):
    case = write_command_case(tmp_path, *BROKEN)
    with pytest.raises(RunError, match=r"exit status 1(.|\n)*\n    40\n    No module named pyemu") as raised:
        toy.command(words[0], case, *words[1:])
    assert "\n    20\n" not in str(raised.value)
    assert (kept_folder(str(raised.value)) / "in.txt").exists()


def test_a_job_after_a_failed_one_shows_its_own_failure(tmp_path):
    case = write_command_case(tmp_path, 'echo "lacks $LACKING"', "exit 1")
    for lacking in ("numpy", "pyemu"):
        done = support.postrisk("run", case, "--out", "run", env={"LACKING": lacking}, timeout=60)
        assert done.returncode == 1 and f"    lacks {lacking}" in done.stderr
    assert "lacks numpy" in (tmp_path / "run/failed/before/1/cause.txt").read_text()


@pytest.mark.mpi
def test_simulate_shows_a_failure_of_any_rank_once(tmp_path):
    case = write_command_case(tmp_path, 'case $a in -*) echo "gave up"; echo > out.txt; exit 0;; esac')
    np.save(tmp_path / "sets.npy", [[1.0, 1.0], [-1.0, 1.0]])
    done = support.postrisk("simulate", case, "--parameters", "sets.npy", ranks=2, timeout=60)
    assert done.returncode == 0 and done.stderr.count("    gave up") == 1
    assert (kept_folder(done.stderr) / "in.txt").read_text().split() == ["-1.0", "1.0"]


def test_no_folder_is_left_where_nothing_fails(tmp_path):
    assert toy.command("check", write_command_case(tmp_path), "--draws=0") == 0
    assert not list(tmp_path.glob("failed-runs-*"))


@pytest.mark.modflow
def test_check_gives_the_share_of_the_draws_that_failed(tmp_path, capsys):
    """The program fails on every third of the draws, which come last."""
    case = strip.write_case(tmp_path)
    wrappers = Wrappers(tmp_path, "mf6")
    wrappers.write(
        "mf6",
        f'[ $(($(grep -c model "{wrappers.log}") % 3)) = 0 ] && [ ${{PWD##*/}} = model ] '
        '&& echo "no licence" && exit 4',
    )
    assert toy.command("check", case, "--draws=0", "--set=model.bin=bin") == 0
    said = capsys.readouterr()
    assert "its model fails on some draws" in said.out
    assert "failed on 8 of 24 draws from the prior, 33 % (8 x exit status 4)" in said.out
    assert "    no licence" in said.err and (kept_folder(said.err) / "model/mfsim.nam").exists()


def test_the_warning_of_a_run_gives_the_share_of_the_parameter_sets(tmp_path, capsys):
    note = f'echo "$a $b" >> {tmp_path}/'
    failing = f'case $a in -*) {note}failed; echo "a is negative"; exit 3;; esac'
    case = write_command_case(tmp_path, f"{note}tried", failing)
    changes = (
        "model.max_failed=0.9",
        "sampler={particles=12, move='pcn'}",
        "risk.steps=2",
        "posterior.steps=2",
    )
    assert toy.command("run", case, "--out", "run", *(f"--set={change}" for change in changes)) == 0
    failed, tried = (len(set((tmp_path / name).read_text().splitlines())) for name in ("failed", "tried"))
    said = capsys.readouterr()
    assert (
        f"{failed} model runs failed, {100 * failed / tried:.3g} % of the {tried} parameter sets" in said.out
    )
    assert "    a is negative" in said.err and kept_folder(said.err) == Path("run/failed/1")
