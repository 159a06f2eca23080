"""`postrisk init` and `postrisk doctor`."""

import json
import shutil

import numpy as np
import pytest
import support

from postrisk_mpi.errors import InputError
from postrisk_mpi.job.examples import copy_example, examples


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_every_example_is_copied_whole_and_says_what_it_is(tmp_path):
    assert {"flow1d", "aquifer2d"} <= set(examples())
    for name, summary in examples().items():
        assert summary.endswith((".", "?")), name
        assert contents(copy_example(name, tmp_path / name).parent) == contents(
            support.ROOT / "inputs" / name
        )


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "heads.csv").write_text("mine")
    with pytest.raises(InputError, match=r"heads\.csv exists already"):
        copy_example("flow1d", tmp_path)
    assert list(contents(tmp_path).values()) == [b"mine"]
    with pytest.raises(InputError, match="Did you mean flow1d"):
        copy_example("flow-1d", tmp_path)


def test_the_2d_example_observes_a_truth_in_which_the_hazard_happens(tmp_path):
    example = support.ROOT / "inputs/aquifer2d"
    result = support.postrisk(
        "synth", example / "case.toml", "--truth", example / "truth.npy", "--out", tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert all(json.loads((tmp_path / "truth.json").read_text())["hazards"])
    made, kept = (
        np.loadtxt(f / "heads.csv", delimiter=",", skiprows=1, usecols=3) for f in (tmp_path, example)
    )
    np.testing.assert_allclose(made, kept, atol=1e-6)


@pytest.mark.mpi
def test_doctor_speaks_once_for_all_ranks():
    result = support.postrisk("doctor", ranks=2)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("ranks: 2") == result.stdout.count("through h5py") == 1


def test_doctor_finds_a_program_that_cannot_start(tmp_path):
    (tmp_path / "mfnwt").write_bytes(b"MZ built for Windows")
    (tmp_path / "mfnwt").chmod(0o755)
    result = support.postrisk("doctor", env={"POSTRISK_BIN": str(tmp_path)})
    assert result.returncode == 1
    assert f"PROBLEM: Cannot start {tmp_path}/mfnwt" in result.stdout


def test_open_mpis_launcher_with_the_mpich_library_is_explained(tmp_path):
    foreign = shutil.which("mpirun.openmpi")
    if not foreign or not (support.BIN / "mpiexec").exists():
        support.cannot("start both MPIs")
    words = [foreign, "--allow-run-as-root", "--oversubscribe", "-n", 2, support.BIN / "postrisk", "run"]
    result = support.finish(
        support.start(*words, support.ROOT / "inputs/flow1d/case.toml", "--out", tmp_path)
    )
    assert result.returncode == 2
    assert result.stderr.count(f"Use {support.BIN}/mpiexec") == 1
