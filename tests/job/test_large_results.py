"""results.nc for many particles: all ranks write it, it has a largest size, and a stop request is heard."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import support
import toy

from postrisk_mpi.job import publish
from postrisk_mpi.store import ensemble_writing, ensembles
from postrisk_mpi.store.reading import read_results

SETTINGS = {"sampler": {"particles": 240, "chains": 40, "move": "pcn"}, "posterior.steps": 6, "risk.steps": 6}
PARTICLE_BYTES = 12 * 8


def run(case, out, comm=None):
    import postrisk_mpi

    return postrisk_mpi.run(case, out, overrides=SETTINGS, comm=comm)


def on_ranks(folder):
    from postrisk_mpi.parallel.team import Team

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
    import signal

    import postrisk_mpi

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


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]))
