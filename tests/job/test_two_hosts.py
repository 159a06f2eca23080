"""A job across two hosts, which are network namespaces with their own names and scratch disks."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import faults
import pytest
import support
import toy

SILENCE = 6  # seconds
ISOLATED = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]


def launcher(folder):
    words = support.launcher(3)
    if "HYDRA" in subprocess.run([words[0], "--version"], capture_output=True, text=True).stdout:
        return [*words, "-hosts", "alpha:1,beta:2", "-launcher", "ssh", "-launcher-exec", folder / "ssh"]
    return [*words, "--host", "alpha:1,beta:2", "--mca", "plm_rsh_agent", folder / "ssh"]


def ranks_on_alpha():
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # as for one that has ended
            here = os.readlink(process / "ns/net") == os.readlink("/proc/self/ns/net")
            found += [process] * (here and (process / "comm").read_text().startswith("postrisk"))
    return found


def on_alpha(folder):
    """Run to the end on both hosts; then lose beta in the middle of a level, and resume on alpha."""
    environment = {"POSTRISK_SCRATCH": str(folder / "scratch"), "POSTRISK_HOST_SECONDS": str(SILENCE)}

    def start(out, *more, pause=0):
        variables = {**environment, "WHERE": folder / f"{out}.where", "PAUSE": pause}
        words = ["env", *(f"{name}={value}" for name, value in variables.items()), support.BIN / "postrisk"]
        return support.start(
            *more, *words, "run", folder / "case.toml", "--out", folder / out, "--checkpoint-every", "0.2s"
        )

    whole = support.finish(start("whole", *launcher(folder)), 100)
    assert whole.returncode == 0, whole.stderr

    job, log = start("lost", *launcher(folder), pause=0.1), folder / "lost/run.log"
    while not (log.exists() and "checkpoint written" in log.read_text().partition("posterior 1:")[2]):
        assert job.poll() is None, job.communicate()
        time.sleep(0.01)
    assert ranks_on_alpha()
    subprocess.run([folder / "lose-beta"], check=True)
    began = time.monotonic()
    status = job.wait(SILENCE + 20)
    while ranks_on_alpha():
        assert time.monotonic() < began + SILENCE + 30
        time.sleep(0.05)
    found = {"seconds": time.monotonic() - began, "status": status}
    resumed = support.finish(start("lost", *support.launcher(2)), 100)
    assert resumed.returncode == 0, resumed.stderr
    print(json.dumps(found))


@pytest.mark.mpi
def test_a_job_runs_on_two_hosts_ends_when_one_is_lost_and_resumes_on_the_other(tmp_path):
    isolated = ISOLATED + ["--map-root-user"] * bool(os.geteuid())
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    can = ["env", f"PATH={path}", *isolated, "ip", "link", "add", "type", "veth"]
    if subprocess.run(can, capture_output=True).returncode:
        support.cannot("make network namespaces")
    case = faults.write_case(tmp_path)
    note = 'if [ -n "$WHERE" ]; then hostname >> "$WHERE"; sleep $PAUSE; fi\n'
    (tmp_path / "model/run.sh").write_text(note + faults.SCRIPT)
    toy.command("run", case, "--out", tmp_path / "alone", "--quiet")

    script = support.ROOT / "tests/two_hosts.sh"
    words = [*isolated, "bash", script, tmp_path, sys.executable, __file__, tmp_path]
    result = support.finish(support.start(*words, env={"PYTHONPATH": str(script.parent), "PATH": path}), 300)
    assert result.returncode == 0, result.stderr
    assert set((tmp_path / "whole.where").read_text().split()) == {"alpha", "beta"}
    log = (tmp_path / "lost/run.log").read_text()
    assert "The host beta has not answered alpha" in log and "resumes from repeat-0001-latest.h5" in log
    assert json.loads(result.stdout)["status"] != 0
    print(result.stdout)
    for name in ("whole", "lost"):
        assert toy.numbers(tmp_path / name) == toy.numbers(tmp_path / "alone"), name


if __name__ == "__main__":
    on_alpha(Path(sys.argv[1]))
