"""The commands other than those that sample, and what all of them print."""

import json
import os
import pty
import shlex
import subprocess

import numpy as np
import pytest
import support
import toy
from toy import command

from postrisk_mpi import __version__
from postrisk_mpi.cli.parser import build_parser, seconds
from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.formats.tables.delimited import read_table
from postrisk_mpi.store.reading import read_results

FAILING = toy.MODEL.replace(
    '_called("forward")', 'print("chatter")\n    if field[0, 0] < -9: return float("nan")'
)


@pytest.fixture
def case(tmp_path):
    return toy.write(tmp_path / "site")


def test_version_and_exit_statuses(tmp_path):
    assert support.postrisk("--version").stdout == f"postrisk {__version__}\n"
    for words, said in (
        ([], "examples:"),
        (["staus"], "Did you mean status?"),
        (["status", tmp_path], "no run.json"),
    ):
        result = support.postrisk(*words)
        assert (result.returncode, result.stdout) == (2, "")
        assert said in result.stderr


def test_every_example_in_the_help_parses():
    parser = build_parser()
    commands = parser._subparsers._group_actions[0].choices
    for name, helped in {"": parser, **commands}.items():
        examples = [
            line.strip().split("   ")[0] for line in helped.epilog.splitlines() if line.startswith("  ")
        ]
        assert examples, name
        for words in map(shlex.split, examples):
            assert parser.parse_args(words[words.index("postrisk") + 1 :]).command == name or not name


def test_times():
    assert [seconds(text) for text in ("1:02:03", "2-00:00:01", "48:00:00", "0.5s", "15m")] == [
        3723,
        172_801,
        172_800,
        0.5,
        900,
    ]
    for unclear in ("90", "1:30", "0:61:00", "-1:00:00"):
        with pytest.raises(InputError, match="is not a time"):
            build_parser().parse_args(["run", "c", "--out", "o", f"--walltime={unclear}"])


def test_a_batch_log_gets_a_line_a_level_and_then_the_answer(case, tmp_path, capsys):
    command("run", case, "--out", tmp_path / "out")
    lines, log = capsys.readouterr().out.splitlines(), (tmp_path / "out/run.log").read_text()
    steps = [line for line in lines if line.startswith("repeat 1, ")]
    assert len(steps) == len(read_results(tmp_path / "out").findings.history.stage)
    answer = lines[len(steps) + 1]
    assert answer.startswith(
        f"P(quantity >= 1.5) = {toy.summary(tmp_path / 'out')['hazards'][0]['probability']:.3g}, 95 %"
    )
    assert all(line in log for line in (*steps, answer))


@pytest.mark.mpi
def test_a_terminal_gets_a_bar_also_through_a_launcher(case, tmp_path):
    ours, theirs = pty.openpty()
    words = [*support.launcher(1), support.BIN / "postrisk", "run", case, "--out", tmp_path / "out"]
    subprocess.run(
        words, stdin=subprocess.DEVNULL, stdout=theirs, stderr=theirs, env=os.environ, timeout=120, check=True
    )
    os.close(theirs)
    shown = os.read(ours, 100_000).decode()
    os.close(ours)
    assert "%|" in shown
    assert "ESS" not in shown
    assert "P(quantity >= 1.5)" in shown


@pytest.mark.mpi
def test_simulate_prints_json_alone_with_null_for_a_failed_run(case, tmp_path):
    (case.parent / "model.py").write_text(FAILING)
    fields = np.arange(36, dtype=np.float32).reshape(3, 3, 4)
    fields[1, 0, 0] = -12
    np.save(tmp_path / "fields.npy", np.asfortranarray(fields))
    result = support.postrisk("simulate", case, "--parameters", tmp_path / "fields.npy", ranks=2)
    assert json.loads(result.stdout) == {"forward": [[0, 11], None, [24, 35]], "quantity": [5.5, 15.5, 29.5]}
    assert "1 of the model runs failed" in result.stderr


@pytest.mark.parametrize(
    ("array", "said"),
    [
        (np.zeros((2, 4, 3)), r"needs \(sets, 3, 4\)"),
        (np.array([np.zeros((3, 4)), np.full((3, 4), np.nan)]), "set 2 holds a value that is not finite"),
        (np.full((1, 12), "a"), "Give real numbers"),
        (np.array([{}]), "no .npy file of numbers"),
    ],
)
def test_simulate_refuses_wrong_parameters(case, tmp_path, array, said):
    np.save(tmp_path / "fields.npy", array)
    with pytest.raises(InputError, match=said):
        command("simulate", case, "--parameters", tmp_path / "fields.npy")


def test_synth_observes_its_truth_with_the_stated_errors(case, tmp_path):
    rows = "".join(f"=well {row};0,25;keep me\n" for row in range(400))
    (case.parent / "data.csv").write_text("Name;Std;note\n" + rows)
    (case.parent / "model.py").write_text(
        toy.MODEL.replace("[field[0, 0], field[2, 3]]", "[field[1, 2]] * 400")
    )
    command("synth", case, "--out", tmp_path / "drawn")
    truth, table = np.load(tmp_path / "drawn/truth.npy"), read_table(tmp_path / "drawn/data.csv")
    errors = (table.numbers("value") - truth[0, 1, 2]) / table.numbers("std")
    assert abs(errors.mean()) < 3 / 400**0.5
    assert abs(errors.std() - 1) < 3 / 800**0.5
    assert table.cells[0][:3] == ["'=well 0", "0.25", "keep me"]
    assert json.loads((tmp_path / "drawn/truth.json").read_text())["quantity"] == truth.mean()

    command("synth", case, "--out", tmp_path / "given", "--truth", tmp_path / "drawn/truth.npy", "--seed", 8)
    assert np.array_equal(np.load(tmp_path / "given/truth.npy"), truth)
    assert read_table(tmp_path / "given/data.csv").cells != table.cells


def test_synth_never_writes_over_the_real_data(case):
    before = toy.contents(case.parent)
    with pytest.raises(InputError, match=r"data\.csv exists already"):
        command("synth", case, "--out", case.parent)
    assert toy.contents(case.parent) == before


def test_check_estimates_the_cost_and_leaves_the_case_alone(case, capsys, monkeypatch, tmp_path_factory):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    before = toy.contents(case.parent)
    command("check", case, "--repeats", 10, "--set", "risk.levels=[1.0, 1.5]")
    said = capsys.readouterr().out
    assert f"{10 * (12 + 5 * 12 * 3):,} forward" in said  # the draw, and three steps at each of five targets
    assert all(
        word in said for word in ("3 x 4 cells", "core-hours", "memory", "disk", "stay busy, and up to 12 ")
    )
    assert toy.contents(case.parent) == before


def test_check_fails_with_a_model_that_always_does(case):
    (case.parent / "model.py").write_text(FAILING.replace("< -9", "< 99"))
    with pytest.raises(RunError, match=r"failed on each of \d+ draws.*NaN"):
        command("check", case)
