"""The shipped job scripts: under a real one-node Slurm, and, for PBS, with a stand-in for qsub."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import pytest
import support

JOBS = support.ROOT / "jobs"
CASE = """
[prior]
kind = "independent"
size = 3
[model]
kind = "python"
file = "model.py"
[data]
file = "data.csv"
[hazard]
above = [3.0]
[sampler]
particles = 100
[posterior]
steps = 5
[risk]
steps = 5
"""
MODEL = """
import os, time
NAP = 0 if "SLURM_RESTART_COUNT" in os.environ else float(os.environ.get("NAP", 0))

def forward(x):
    time.sleep(NAP)
    return x[:1]

def quantity(x):
    time.sleep(NAP)
    return x.sum()
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "data.csv").write_text("name,value,std\na,0.5,0.2\n")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def answer(folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "complete"
    return summary["hazards"], summary["log_evidence"], summary["evaluations"]


def unbroken(case, *flags):
    result = support.postrisk("run", case, "--out", case.parent / "unbroken", *flags)
    assert result.returncode == 0, result.stderr
    return answer(case.parent / "unbroken")


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        self.env = {
            **os.environ,
            "PATH": f"{support.BIN}{os.pathsep}{os.environ['PATH']}",
            "SLURM_CONF": str(folder / "slurm.conf"),
            # Job numbers start at 1 again, so in /tmp a job would meet the folder of one that was killed.
            "SLURM_PMIX_TMPDIR": str(folder),
            "OMPI_MCA_oob_tcp_if_include": "lo",
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "SLURM_MPI_TYPE": "pmi2" if (support.BIN / "mpiexec").exists() else "pmix",
        }

    def pid(self, daemon):
        return int((self.folder / f"{daemon}.pid").read_text())

    def __call__(self, *words, **env):
        inside = ["nsenter", "-n", "-t", str(self.pid("munged")), *map(str, words)]
        return subprocess.run(inside, env=self.env | env, capture_output=True, text=True, timeout=60).stdout

    def submit(self, script, case, *options, **env):
        """Run a script to its end, and return Slurm's record of the job and what it printed."""
        log, out = case.parent / "log", case.parent / "out"
        words = ["--parsable", "--ntasks=2", f"--output={log}", "--open-mode=append", *options]
        job = self("sbatch", *words, JOBS / script, case, out, **env).strip()
        assert job
        deadline = time.monotonic() + 300
        while queue := self("squeue", "--noheader", "--format=%i %r"):
            assert time.monotonic() < deadline, queue + (log.read_text() if log.exists() else "")
            if "BeginTime" in queue:  # a requeued job waits two minutes, until its old credential has gone
                time.sleep(10)
                self("scontrol", "update", f"jobid={job}", "StartTime=now")
            time.sleep(1)
        return self("scontrol", "show", "job", job), log.read_text()


@pytest.fixture(scope="module")
def slurm():
    if not os.environ.get("POSTRISK_TEST_SLURM") or os.geteuid():
        support.cannot("start Slurm without root and POSTRISK_TEST_SLURM=1")
    script = support.shared("tools/local-slurm.sh")
    cluster = Slurm(Path(tempfile.mkdtemp(dir="/run")))  # munge wants a short path that everyone can reach
    try:
        subprocess.run(["bash", script, cluster.folder], check=True, stdout=subprocess.DEVNULL, timeout=60)
        yield cluster
    finally:
        if (cluster.folder / "slurmctld.pid").exists():
            cluster("scancel", "--partition=debug")
        for daemon in ("slurmd", "slurmctld", "munged"):
            if (cluster.folder / f"{daemon}.pid").exists():
                os.kill(cluster.pid(daemon), signal.SIGTERM)
                time.sleep(1.5)
        shutil.rmtree(cluster.folder)


@pytest.mark.slurm
def test_a_job_meets_its_time_limit_requeues_and_ends_with_the_same_result(slurm, case):
    """Until the requeue the model is slow enough to need many minutes. Slurm may signal a minute early."""
    record, log = slurm.submit("slurm-requeue.sh", case, "--time=2", "--signal=USR1@50", NAP="0.2")
    assert re.search(r"JobState=COMPLETED.*Restarts=1\b", record, re.DOTALL), record + log
    assert "SIGUSR1" in log
    assert answer(case.parent / "out") == unbroken(case)
    assert h5py.get_config().mpi or slurm.env["SLURM_MPI_TYPE"] == "pmi2"


@pytest.mark.slurm
def test_one_node(slurm, case):
    record, log = slurm.submit("slurm-one-node.sh", case)
    assert "JobState=COMPLETED" in record, log
    assert answer(case.parent / "out") == unbroken(case)


@pytest.mark.slurm
def test_a_pooled_array_equals_one_run_of_all_repeats(slurm, case):
    _, log = slurm.submit("slurm-array.sh", case, "--array=1-2", REPEATS="2")
    out = case.parent / "out"
    result = support.postrisk("pool", out / "part-1", out / "part-2", "--out", out / "pooled")
    assert result.returncode == 0, result.stderr + log
    assert answer(out / "pooled") == unbroken(case, "--repeats", 4)


@pytest.mark.slurm
@pytest.mark.parametrize("script", ["slurm-one-node.sh", "slurm-requeue.sh", "slurm-array.sh"])
def test_a_job_whose_ranks_could_not_be_started_fails(slurm, case, script):
    """Slurm 22.05's srun then exits with 0. Here PMIx cannot make its folder."""
    options = ["--array=1"] * ("array" in script)
    record, log = slurm.submit(script, case, *options, SLURM_MPI_TYPE="pmix", SLURM_PMIX_TMPDIR=str(case))
    assert "launch failed" in log and "JobState=FAILED" in record, record + log


@pytest.mark.skipif(
    not (support.BIN / "mpiexec").exists(), reason=f"{support.CANNOT} use an mpiexec of its own"
)
def test_the_pbs_script_submits_itself_until_it_is_done(case):
    folder = case.parent
    (folder / "nodes").write_text("localhost\nlocalhost\n")
    (folder / "qsub").write_text('#!/bin/sh\necho "$ROUND" >> rounds\nNAP=0 STOP_AFTER=1h bash "$1"\n')
    (folder / "qsub").chmod(0o755)
    env = {
        "PATH": os.pathsep.join([str(folder), str(support.BIN), os.environ["PATH"]]),
        "PBS_O_WORKDIR": str(folder),
        "PBS_NODEFILE": "nodes",
        "HYDRA_LAUNCHER": "fork",
        **{"CASE": "case.toml", "OUT": "out", "STOP_AFTER": "3s", "NAP": "0.2"},
    }
    result = support.finish(support.start("bash", JOBS / "pbs.sh", env=env))
    assert result.returncode == 75, result.stderr
    assert (folder / "rounds").read_text() == "2\n"
    assert answer(folder / "out") == unbroken(case)


@pytest.mark.slurm
def test_commands_typed_in_an_interactive_step_run_on_one_rank(slurm, case):
    typed = case.with_name("typed.sh")
    typed.write_text(
        f"[ -t 0 ] || exit 0\n"  # as the other tasks of `bash` do
        f"postrisk check {case} && postrisk run {case} --out {case.parent / 'out'}; echo status $?\n"
    )
    step = f"srun --mpi={slurm.env['SLURM_MPI_TYPE']} -n 8 --pty bash {typed}"
    said = slurm(sys.executable, "-c", f"import pty; pty.spawn({step.split()})")
    assert "is in order" in said and "on 1 rank" in said and "status 0" in said, said
