"""A fault of one host never enters the probability. The host is named, and the job goes on without it."""

import shutil
import subprocess

import faults
import pytest
import support
import toy
from job import test_gradients as gradients

pytestmark = pytest.mark.mpi
NO_LIBRARY = "echo 'mf6: error while loading shared libraries: libgfortran.so.5' >&2; exit 127"


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    case = faults.write_case(tmp_path_factory.mktemp("site"))
    toy.command("run", case, "--out", case.parent / "unbroken", "--repeats", 2, "--quiet")
    assert toy.summary(case.parent / "unbroken")["evaluations"]["failed"]  # the model's own
    return case


@pytest.mark.parametrize(
    ("hosts", "sick", "sickness", "first", "said"),
    [
        ("alpha alpha beta beta", "beta", "exit 9", 1, "exit status 9"),
        ("alpha beta", "alpha", NO_LIBRARY, 70, "libgfortran.so.5"),
    ],
)
def test_the_job_goes_on_without_a_sick_host(case, tmp_path, hosts, sick, sickness, first, said):
    variables = {"SICK_HOST": sick, "SICKNESS": sickness, "SICK_FROM": first}
    result = faults.run(case, tmp_path, "--repeats", 2, hosts=hosts, **variables)
    assert result.returncode == 0, result.stderr
    assert said in result.stderr and f"goes on without running the model on {sick}" in result.stderr
    assert toy.numbers(tmp_path) == toy.numbers(case.parent / "unbroken")
    assert sick not in result.ran[-200:]


def test_a_lone_host_that_falls_sick_ends_the_job_and_spoils_nothing(case, tmp_path):
    flags = ("--repeats", 2, "--checkpoint-every", "0.001s")
    result = faults.run(case, tmp_path, *flags, hosts="alpha", SICK_HOST="alpha", SICK_FROM=190)
    assert result.returncode == 1
    assert "On the host alpha, the model now fails for a parameter set that has worked" in result.stderr
    # The next job has made no good run to compare with, and takes one from its checkpoint.
    result = faults.run(case, tmp_path, *flags, hosts="alpha", SICK_HOST="alpha")
    assert (result.returncode, result.stderr.count("On the host alpha")) == (1, 1), result.stderr
    toy.command("run", case, "--out", tmp_path)
    assert toy.numbers(tmp_path) == toy.numbers(case.parent / "unbroken")


def test_a_python_model_that_raises_on_one_host_runs_on_the_other(tmp_path):
    case = toy.write(tmp_path)
    sick = 'def _called(name):\n    if os.environ.get("FAULT_HOST") == "beta":\n        import absent\n'
    (tmp_path / "model.py").write_text(toy.MODEL.replace("def _called(name):\n", sick))
    toy.command("run", case, "--out", tmp_path / "unbroken", "--quiet")
    result = faults.run(case, tmp_path / "out", hosts="alpha beta")
    assert result.returncode == 0, result.stderr
    assert "No module named 'absent'" in result.stderr and "on the host beta" in result.stderr
    assert toy.numbers(tmp_path / "out") == toy.numbers(tmp_path / "unbroken")


def test_a_scratch_disk_that_is_mounted_noexec_is_named(tmp_path):
    case, scratch = faults.write_case(tmp_path), tmp_path / "scratch"
    scratch.mkdir()
    shutil.copy(shutil.which("true"), tmp_path / "model/solver")
    mount = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o noexec none "$0" && exec "$@"', scratch]
    if subprocess.run([*mount, "true"], capture_output=True).returncode:
        support.cannot("mount a disk")
    words = [
        support.BIN / "postrisk",
        "run",
        case,
        "--out",
        tmp_path / "out",
        '--set=model.command=["solver"]',
    ]
    result = support.finish(support.start(*mount, *words, env={"POSTRISK_SCRATCH": str(scratch)}), 60)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "on the host" in result.stderr and "mounted noexec" in result.stderr


def test_a_model_with_gradients_that_fails_on_one_host_ends_the_job_and_spoils_nothing(tmp_path):
    sick = '(np.nan if os.environ.get("FAULT_HOST") == "beta" else 1.0) * x[..., 0] + x[..., 2]'
    model = "import os" + gradients.MODEL.replace("x[..., 0] + x[..., 2]", sick)
    case = gradients.write(tmp_path, model=model)
    toy.command("run", case, "--out", tmp_path / "unbroken", "--quiet")
    result = faults.run(case, tmp_path / "out", hosts="alpha beta")
    assert result.returncode == 1, result.stdout
    assert "On the host beta, the model now fails for a parameter set that has worked" in result.stderr
    assert faults.run(case, tmp_path / "out", hosts="alpha").returncode == 0
    assert toy.numbers(tmp_path / "out") == toy.numbers(tmp_path / "unbroken")
