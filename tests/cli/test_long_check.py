"""`check` on a slow model says how far it has come, and obeys a stop signal."""

import os
import re
import signal

import pytest
import toy
from watched import write_command_case

from postrisk_mpi.case import progress
from postrisk_mpi.cli import progress as display


def test_a_loop_gives_the_time_that_its_other_turns_will_take(monkeypatch):
    now = 0.0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now)
    said = []
    for _ in progress.tracked("drawing", range(3)):
        now += 4.0
        said += map(str, progress.under_way)
        now += 6.0
    left = ["", ", about 16 s left", ", about 6 s left"]
    assert said == [f"drawing, {done} of 3 done{text}" for done, text in enumerate(left)]
    assert not progress.under_way


def test_progress_goes_to_standard_error(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(display, "_LINE_EVERY", 0.01)
    case = write_command_case(tmp_path, "sleep 0.03")
    toy.command("check", case, "--draws=20", "--out", tmp_path / "check.csv")
    shown = capfd.readouterr()
    assert re.search(r"^After .*: checking: .*, \d+ of \d+ done, about .* left$", shown.err, re.MULTILINE)
    assert shown.out.startswith(f"{case} ")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_ends_the_model_run_and_leaves_no_scratch_files(tmp_path, number):
    case = write_command_case(
        tmp_path, f"kill -{int(number)} {os.getpid()}", "sleep 20", f"touch {tmp_path}/late"
    )
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        toy.command("check", case, f"--set=model.scratch={tmp_path / 'scratch'}")
    assert (tmp_path / "calls").read_text() == "run\n"
    assert not (tmp_path / "late").exists()
    assert not list((tmp_path / "scratch").iterdir())
    assert signal.getsignal(signal.SIGTERM) == handler
