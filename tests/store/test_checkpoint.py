import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import support

from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store.checkpoint import Snapshot, Stamp, write_checkpoint
from postrisk_mpi.store.checkpoint_reading import read_checkpoint
from postrisk_mpi.store.files import DamagedError

STAMP = Stamp("run", 1, "goal", 7)


def snapshot(rows=5, width=3, part=slice(None)):
    states = np.arange(rows * 4.0 * width).reshape(rows, 4, width)[:, ::2]  # not contiguous
    return Snapshot(
        {"level": -np.inf, "name": "Brunnen Süd", "history": [0.1, 1e-300]},
        {"scales": np.array([[0.5, np.inf]]), "none": np.empty((0, 3)), "one": np.array(4)},
        {
            "states": states[part],
            "predictions": np.empty((rows, 2, 0))[part],
            "ticks": np.arange(rows)[part],
            "alive": (np.arange(rows) % 2 == 0)[part],
        },
    )


def same(first, second):
    def plain(arrays):
        return {name: (array.dtype, array.shape, array.tobytes()) for name, array in arrays.items()}

    return first.header == second.header and all(
        plain(getattr(first, name)) == plain(getattr(second, name)) for name in ("shared", "rows")
    )


def test_any_damage_is_found_or_harmless(tmp_path):
    path, team = tmp_path / "a.h5", Team.alone()
    write_checkpoint(path, snapshot(), STAMP, team)
    assert same(read_checkpoint(path, team), snapshot())
    whole, found = path.read_bytes(), 0
    places = range(0, len(whole), 11)
    for place in places:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            assert same(read_checkpoint(path, team), snapshot()), f"byte {place}"
        except DamagedError:
            found += 1
    assert found > len(places) / 2  # the rest is padding
    for length in (0, 100, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(DamagedError):
            read_checkpoint(path, team)


def test_a_newer_format_is_refused_not_taken_for_damage(tmp_path):
    write_checkpoint(tmp_path / "a.h5", snapshot(), STAMP, Team.alone())
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        read_checkpoint(tmp_path / "a.h5", Team.alone())


def test_the_one_before_is_kept_and_a_refusal_changes_nothing(tmp_path):
    path, previous, team = tmp_path / "a.h5", tmp_path / "b.h5", Team.alone()
    for rows in (1, 2, 3):
        write_checkpoint(path, snapshot(rows), STAMP, team, previous)

    def refuse():
        raise RunError("taken over")

    with pytest.raises(RunError, match="taken over"):
        write_checkpoint(path, snapshot(4), STAMP, team, previous, refuse)
    assert sorted(tmp_path.iterdir()) == [path, previous]
    assert same(read_checkpoint(path, team), snapshot(3))
    assert same(read_checkpoint(previous, team), snapshot(2))


def on_ranks(folder):
    """Write on 3 ranks with uneven and empty parts, with the writers that this h5py has, and read back."""
    from postrisk_mpi.store import checkpoint

    team = Team()
    for parallel in sorted({False, h5py.get_config().mpi}):
        checkpoint._parallel_h5py = lambda parallel=parallel: parallel
        for cuts in ([0, 0, 0, 1], [0, 4, 4, 5], [0, 0, 0, 0]):
            path, mine = folder / f"{parallel}-{cuts[-1]}.h5", slice(*cuts[team.rank : team.rank + 2])
            write_checkpoint(path, snapshot(cuts[-1], part=mine), STAMP, team)
            assert same(read_checkpoint(path, team), snapshot(cuts[-1], part=team.share(cuts[-1])))
        large = Snapshot({}, {}, {"states": np.full((0 if team.leads else 9000, 1000), float(team.rank))})
        tracemalloc.start()
        write_checkpoint(folder / "large.h5", large, STAMP, team)
        assert tracemalloc.get_traced_memory()[1] < 20e6  # of 144 MB
        tracemalloc.stop()
        sums = team.collect(read_checkpoint(folder / "large.h5", team).rows["states"].sum())
        assert sums == [6e6, 9e6, 12e6]


@pytest.mark.mpi
def test_ranks_write_one_file_that_any_number_can_read(tmp_path):
    process = support.start(
        sys.executable, "-m", "mpi4py", __file__, "on_ranks", tmp_path, ranks=3, env=PATHS
    )
    result = support.finish(process)
    assert result.returncode == 0, result.stderr
    for parallel in {False, h5py.get_config().mpi}:
        assert same(read_checkpoint(tmp_path / f"{parallel}-5.h5", Team.alone()), snapshot())


def on_small_disk(folder):
    """Fill a real disk: before the writing and then, with the probe for space out of action, during it."""
    from postrisk_mpi.store import file_system

    team, path, probe = Team(), folder / "a.h5", file_system.probe_space
    write_checkpoint(path, snapshot(part=team.share(5)), STAMP, team)
    for probes in ([probe], [lambda *_: None, probe]):
        file_system.probe_space = lambda *given, probes=probes: probes.pop(0)(*given)
        with pytest.raises(RunError, match=r"a\.h5: the disk is full"):
            write_checkpoint(path, snapshot(40, 5000, team.share(40)), STAMP, team, folder / "b.h5")
        assert team.once(lambda: list(folder.iterdir())) == [path]
        assert same(read_checkpoint(path, team), snapshot(part=team.share(5)))


@pytest.mark.mpi
def test_a_full_disk_is_named_and_the_last_checkpoint_stays(tmp_path):
    mount = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1m none "$0" && exec "$@"', tmp_path]
    if subprocess.run(["env", *mount, "true"], capture_output=True, check=False).returncode:
        support.cannot("mount a disk")
    words = [*support.launcher(2), sys.executable, "-m", "mpi4py", __file__, "on_small_disk", tmp_path]
    result = support.finish(support.start(*mount, *words, env=PATHS), 60)
    assert result.returncode == 0, result.stderr


PATHS = {"PYTHONPATH": str(support.ROOT / "tests")}

if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
