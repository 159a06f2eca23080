"""An error of the file system is retried, then ends the job with host and cause. It harms no file."""

import errno
import os
import shutil
import signal
import sys

import campaign
import faults
import pytest
import support
import toy
from faults import ALWAYS, Rule

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    case = faults.write_case(tmp_path_factory.mktemp("site"))
    toy.command("run", case, "--out", case.parent / "unbroken", "--quiet")
    stop = Rule("write", "in.txt", signal.SIGUSR2, first=60, rank=1, action="signal")
    result = faults.run(case, case.parent / "stopped", "--checkpoint-every", "0.01s", rules=[stop])
    assert (result.returncode, result.stdout.count("Stopped by SIGUSR2")) == (75, 1), result.stderr
    return case


@pytest.fixture
def out(case, tmp_path):
    return shutil.copytree(case.parent / "stopped", tmp_path / "out")


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        (Rule("open", ".h5", errno.ENOENT, count=ALWAYS, rank=1), "on the host beta: No such file"),
        (Rule("read", ".h5", errno.EIO, first=3, count=ALWAYS, rank=0), "on the host alpha: Input/output"),
        (Rule("read", ".h5", count=ALWAYS, rank=1, action="flip"), "as damaged, but alpha reads it whole"),
    ],
)
def test_a_host_that_cannot_read_a_checkpoint_is_named_and_nothing_is_touched(case, out, rule, said):
    before = toy.contents(out / "checkpoints")
    result = faults.run(case, out, hosts="alpha beta", rules=[rule])
    assert (result.returncode, result.stderr.count(said)) == (1, 1), result.stderr
    assert toy.contents(out / "checkpoints") == before


def test_no_failed_read_is_taken_for_damage(case, tmp_path):
    """The first copy fails from its first read on, the second from its second, and so on."""
    paths = [
        shutil.copy(case.parent / "stopped/checkpoints/repeat-0001-latest.h5", tmp_path / f"{n}.h5")
        for n in range(1, 33)
    ]
    rules = [Rule("read", str(path), errno.EIO, first, ALWAYS) for first, path in enumerate(paths, 1)]
    code = """if True:
        import pathlib, sys
        from postrisk_mpi.store.checkpoint_reading import *
        for path in sys.argv[1:]:
            try:
                read_from(pathlib.Path(path), lambda file: (file.shared(), file.all_rows(0, 1)))
                print("read")
            except PostriskError as error:
                print(type(error).__name__)
    """
    environment = faults.environment(rules, PMI_RANK=0, POSTRISK_RETRY_SECONDS=0, FAULT_LOG=os.devnull)
    result = support.finish(support.start(*environment, sys.executable, "-c", code, *paths))
    assert (result.returncode, set(result.stdout.split()) - {"read"}) == (0, {"HostFault"}), result.stderr


def test_errors_that_pass_and_a_file_system_without_locks_change_nothing(case, out):
    rules = [
        Rule("open", ".h5", errno.EIO, count=2, rank=1),
        Rule("read", ".h5", errno.ESTALE, first=2, count=2, rank=0),
        Rule("open", "postrisk.lock", errno.ENOENT, count=2, rank=0),  # as the lock is taken
        Rule("open", "postrisk.lock", errno.ENOENT, first=7, count=2, rank=0),
        Rule("open", "partial", errno.ENOENT, count=2, rank=0),
        Rule("read", "postrisk.lock", errno.EIO, first=9, rank=0),
        Rule("write", "results.nc", errno.EIO, first=3, rank=0),
        Rule("fsync", ".h5", errno.EIO, rank=0),
        Rule("flock", str(out), 524, count=ALWAYS),
        Rule("fallocate", str(out), errno.EOPNOTSUPP, count=ALWAYS),
    ]
    result = faults.run(case, out, rules=rules, HDF5_USE_FILE_LOCKING="TRUE")
    assert result.returncode == 0, result.stderr
    assert result.injected == set(map(str, range(len(rules))))
    assert "resumes from repeat-0001-latest.h5" in result.stdout and "damaged" not in result.stderr
    assert toy.numbers(out) == toy.numbers(case.parent / "unbroken")


def test_a_folder_that_not_all_ranks_see_is_refused(case, out, tmp_path):
    """As with a folder on each node's own disk, `--out` is another for the second rank."""
    (tmp_path / "elsewhere").mkdir()
    before = toy.contents(out)
    move = '[ "${PMI_RANK:-$OMPI_COMM_WORLD_RANK}" = 0 ] || cd elsewhere; exec "$@"'
    words = ["sh", "-c", move, "sh", support.BIN / "postrisk", "run", case, "--out", "out"]
    result = support.finish(
        support.start(*words, ranks=2, cwd=tmp_path, env={"POSTRISK_RETRY_SECONDS": "1"}), 60
    )
    assert (result.returncode, result.stderr.count("is not the same folder on every host")) == (2, 1), (
        result.stderr
    )
    assert toy.contents(out) == before and not list((tmp_path / "elsewhere").iterdir())


@pytest.mark.parametrize("guided", [False, True], ids=["plain", "guided"])
def test_a_run_that_meets_random_faults_ends_with_the_same_bits(tmp_path, guided):
    """benchmarks/fault_campaign.py makes many such runs."""
    case = campaign.write_guided_case(tmp_path) if guided else faults.write_case(tmp_path)
    expected, met = campaign.undisturbed(case), 0
    assert ("twin_mismatch" in expected["summary"]["diagnostics"]) == guided
    for seed in range(1, 6):
        numbers, injected, _ = campaign.disturbed_run(case, seed)
        assert numbers == expected, seed
        if (met := met + injected.total()) >= 5:
            return
    pytest.fail(f"Only {met} faults were met.")
