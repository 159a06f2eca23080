"""A seed gives the same bits on any number of ranks, however repeats are grouped, and across restarts."""

import itertools
import sys
from pathlib import Path

import pytest
import support
import toy

from postrisk_mpi.job.groups import across_hosts, count_groups, group_of

SIZES = (1, 2, 3, 5)  # the aquifer has four particles
ENGINES = {"native": {}, "modflow": {"model.engine": "modflow"}}


def on_ranks(case, folder, engine):
    """Run unbroken on each size; then once more, stopping every few steps to go on with another size."""
    import os
    import signal

    from mpi4py import MPI

    import postrisk_mpi
    from postrisk_mpi.parallel.barrier import SleepingBarrier
    from postrisk_mpi.parallel.team import Team

    barrier, rank = SleepingBarrier(Team()), MPI.COMM_WORLD.rank
    short = {"sampler.particles": 4, "posterior.steps": 2, "risk.steps": 2, "posterior.cess": 0.2}
    overrides = ENGINES.get(engine, {**short, "hazard.above": [6e-6], "risk.levels.count": 4})

    def run(size, name, progress=None):
        comm, stopped = MPI.COMM_WORLD.Split(rank < size, rank), False
        try:
            if rank < size:
                postrisk_mpi.run(case, folder / name, overrides=overrides, comm=comm, progress=progress)
        except postrisk_mpi.Stopped:
            stopped = True
        barrier.wait()
        return MPI.COMM_WORLD.bcast(stopped)

    def interrupt(line):
        if "posterior 1:" in line or "quantity 1:" in line or "risk 1:" in line:
            os.kill(os.getpid(), signal.SIGUSR1)

    assert not any(run(size, str(size)) for size in SIZES)
    assert [run(size, "broken", interrupt) for size in (2, 5)] == [True, True]
    run(1, "broken", interrupt)
    assert not run(3, "broken")


@pytest.mark.mpi
@pytest.mark.parametrize("engine", ["flow1d", "native", pytest.param("modflow", marks=pytest.mark.modflow)])
def test_any_number_of_ranks_and_restarts_give_the_same_bits(tmp_path, engine):
    case = (
        toy.write(tmp_path, toy.AQUIFER) if engine in ENGINES else support.shared("cases/paper-1d/case.toml")
    )
    paths = {"PYTHONPATH": str(support.ROOT / "tests")}
    words = (sys.executable, "-m", "mpi4py", __file__, case, tmp_path, engine)
    result = support.finish(support.start(*words, ranks=max(SIZES), env=paths))
    assert result.returncode == 0, result.stderr
    first = toy.numbers(tmp_path / "1")
    assert first["summary"]["levels"]
    for name in (*SIZES[1:], "broken"):
        assert toy.numbers(tmp_path / str(name)) == first, name


@pytest.mark.mpi
def test_repeats_side_by_side_stop_together_and_give_the_same_bits(tmp_path):
    case, out = toy.write(tmp_path), tmp_path / "out"
    toy.command("run", case, "--out", tmp_path / "alone", "--repeats", 3)
    words = ("run", case, "--out", out, "--repeats", 3)
    fault = {"TOY_FAULT": "forward 4 1 signal", "TOY_SECONDS": "0.05"}
    stopped = support.postrisk(*words, "--side-by-side", 2, ranks=3, env=fault)
    assert stopped.returncode == 75, stopped.stderr
    assert stopped.stdout.count("Stopped by SIGUSR1") == 1
    assert toy.summary(out)["finished_repeats"] == 0  # though only a rank of the first group had the signal
    resumed = support.postrisk(*words, ranks=3)
    assert "3 repeats to run on 3 ranks, 3 side by side" in resumed.stdout, resumed.stderr
    assert resumed.stdout.count("P(quantity >= 1.5)") == 1
    assert toy.numbers(out) == toy.numbers(tmp_path / "alone")


@pytest.mark.parametrize(
    ("ranks", "repeats", "chains", "size", "groups"),
    [
        (400, 10, 40, 1e6, 10),  # more ranks than one repeat can use
        (2, 30, 200, 1e6, 2),
        (2, 3, 200, 1e6, 1),  # the third repeat would leave a rank idle
        (4, 4, 100_000, 2e9, 1),  # memory
        (64, 1, 40, 1e6, 1),
    ],
)
def test_repeats_are_grouped_to_end_soonest(ranks, repeats, chains, size, groups):
    assert count_groups(ranks, repeats, chains, size) == groups
    members = [group_of(rank, ranks, groups) for rank in range(ranks)]
    assert {members.count(group) for group in range(groups)} == {ranks // groups}


@pytest.mark.parametrize("hosts", ["aaaabbbb", "abababab"])
def test_groups_that_check_failures_have_a_rank_on_each_host(hosts):
    groups = count_groups(8, 20, 40, 1e6, fewest_ranks=2)
    assert sorted(zip(across_hosts(hosts, groups), hosts, strict=True)) == list(
        itertools.product(range(4), "ab")
    )


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
