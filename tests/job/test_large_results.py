"""results.nc for many particles: all ranks write it, it has a largest size, and a stop request is heard."""

import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import support
import toy

import postrisk_mpi
from postrisk_mpi.job import publish
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.state import History
from postrisk_mpi.store import ensemble_writing, ensembles, v1
from postrisk_mpi.store.findings import make_findings
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import read_identity
from postrisk_mpi.store.reading import read_outcomes, read_results

SETTINGS = {"sampler": {"particles": 240, "chains": 40, "move": "pcn"}, "posterior.steps": 6, "risk.steps": 6}
PARTICLE_BYTES = 12 * 8


def run(case, out, comm=None):
    return postrisk_mpi.run(case, out, overrides=SETTINGS, comm=comm)


def on_ranks(folder):
    ensemble_writing.BLOCK_BYTES, team, write, offsets = 50 * PARTICLE_BYTES, Team(), os.pwrite, []
    os.pwrite = lambda *arguments: offsets.append(arguments[2]) or write(*arguments)
    run(folder / "case.toml", folder / "all")
    assert all(team.collect(len(offsets)))
    offsets.clear()
    os.environ["POSTRISK_WRITERS"] = "one"
    run(folder / "case.toml", folder / "one")
    assert bool(offsets) == team.leads


@pytest.mark.mpi
def test_all_ranks_write_the_file_that_one_would(tmp_path, monkeypatch):
    monkeypatch.setattr(ensemble_writing, "BLOCK_BYTES", 50 * PARTICLE_BYTES)
    run(toy.write(tmp_path), tmp_path / "alone")
    words, paths = (
        (sys.executable, "-m", "mpi4py", __file__, tmp_path),
        {"PYTHONPATH": str(support.ROOT / "tests")},
    )
    result = support.finish(support.start(*words, ranks=3, env=paths), 120)
    assert result.returncode == 0, result.stderr
    assert toy.numbers(tmp_path / "all") == toy.numbers(tmp_path / "one") == toy.numbers(tmp_path / "alone")


def test_a_repeat_that_is_too_large_is_thinned_evenly(tmp_path, monkeypatch):
    case = toy.write(tmp_path)
    run(case, tmp_path / "whole")
    monkeypatch.setattr(ensembles, "LARGEST_BYTES", 24 * PARTICLE_BYTES)
    run(case, tmp_path / "thinned")
    whole, thinned = (read_results(tmp_path / name) for name in ("whole", "thinned"))
    for every, some in ((whole.posterior, thinned.posterior), (whole.hazard, thinned.hazard)):
        assert np.array_equal(some.parameters(np.arange(24)), every.parameters(np.arange(0, 240, 10)))
        assert np.array_equal(some.quantity, every.quantity[::10])
    assert thinned.findings.summary == whole.findings.summary


def test_a_signal_interrupts_large_results_and_the_next_job_writes_them(tmp_path, monkeypatch):
    case, write = toy.write(tmp_path), publish.Publisher._write_results
    run(case, tmp_path / "unbroken")
    monkeypatch.setattr(publish, "_QUICK_BYTES", 10 * PARTICLE_BYTES)
    with monkeypatch.context() as patch, pytest.raises(postrisk_mpi.Stopped):
        signalled = lambda *given: signal.raise_signal(signal.SIGUSR1) or write(*given)  # noqa: E731
        patch.setattr(publish.Publisher, "_write_results", signalled)
        run(case, tmp_path / "out")
    assert len(read_results(tmp_path / "out").hazard.quantity) == 10
    assert not list((tmp_path / "out").rglob(".*"))
    run(case, tmp_path / "out")
    assert toy.numbers(tmp_path / "out") == toy.numbers(tmp_path / "unbroken")


def test_the_history_does_not_grow_with_the_ranks_times_the_steps(tmp_path):
    run(toy.write(tmp_path), tmp_path / "out")
    folder = Folder(tmp_path / "out")
    outcome = read_outcomes(folder, read_identity(folder))[1]
    step, history = replace(outcome.history[0], seconds=(2.0,) + (1.0,) * 4095), History()
    for _ in range(100):
        history = history.with_record(step)
    assert len(json.dumps(v1.write(history))) < 100_000
    outcome = replace(outcome, history=(step, *history.records), rank_seconds=history.rank_seconds)
    findings = make_findings({1: outcome}, read_identity(folder), "complete")  # the first step as of old
    assert findings.rank_seconds.tolist() == [202.0] + [101.0] * 4095
    assert findings.history.seconds.tolist() == [2.0] * 101


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]))
