"""Runs that meet random faults, job after job on changing ranks, until they are complete.

Each job gets some faults that it must survive, and mostly one that ends it.
benchmarks/fault_campaign.py makes many such runs.
"""

import errno
import random
import shutil
import signal
from collections import Counter

import faults
import toy
import ways
from faults import ALWAYS, Rule

FLAGS = ("--repeats", 2, "--checkpoint-every", "0.05s", "--quiet")
HOSTS = ("alpha", "alpha alpha", "alpha beta", "alpha beta", "alpha alpha beta", "alpha beta gamma")
STORED = (".h5", ".json", "results.nc")
MOST_JOBS = 5  # with a fault that ends them, for one run


def _passing(chance, ranks):
    """A kind of fault, and its rule."""
    error, first, count = (
        chance.choice([errno.EIO, errno.ESTALE]),
        chance.randint(1, 12),
        chance.randint(1, 3),
    )
    rank = chance.randrange(ranks)
    return chance.choice(
        [
            ("read error", Rule("read", chance.choice([".h5", ".json", ".lock"]), error, first, count)),
            ("read error", Rule("open", "postrisk.lock", chance.choice([error, errno.ENOENT]), first, count)),
            ("read error", Rule("read", ".h5", first=first, rank=rank, action="flip")),
            ("write error", Rule("write", chance.choice(STORED), error, first, count)),
            (
                "write error",
                Rule(chance.choice(["fsync", "rename"]), chance.choice(STORED), error, first, count),
            ),
            ("write error", Rule("open", "partial", errno.ENOENT, first, count)),
            ("scratch error", Rule("write", "in.txt", error, 3 * first, 1, rank)),
            ("no locks", Rule("flock", "partial", chance.choice([524, errno.ENOLCK]), count=ALWAYS)),
            ("delays", Rule("write", "/", 3000, count=ALWAYS, rank=rank, action="delay")),
        ]
    )


def _ending(chance, ranks):
    """A kind of fault, its rule, and the exit statuses that it allows; None for those of a killed job."""
    rank, run, write = chance.randrange(ranks), chance.randint(1, 80 // ranks), chance.randint(1, 60)
    stop = chance.choice([signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM, signal.SIGINT])
    return chance.choice(
        [
            ("kill", Rule("write", "in.txt", signal.SIGKILL, run, 1, rank, "signal"), None),
            ("kill", Rule("write", chance.choice(STORED), signal.SIGKILL, write, 1, 0, "signal"), None),
            ("kill", Rule("rename", ".h5", signal.SIGKILL, write // 6 + 1, 1, 0, "signal"), None),
            ("signal", Rule("write", "in.txt", stop, run, 1, rank, "signal"), (0, 75)),
            ("signal", Rule("write", "in.txt", signal.SIGUSR2, run, 1, rank, "signal"), (0, 75)),
            ("full disk", Rule("write", chance.choice(STORED), errno.ENOSPC, write, ALWAYS), (0, 1)),
            ("full disk", Rule("write", "in.txt", errno.ENOSPC, run, ALWAYS, rank), (0, 1)),
            ("lasting read error", Rule("read", ".h5", errno.EIO, write // 6 + 1, ALWAYS, rank), (0, 1)),
            ("lasting write error", Rule("write", chance.choice(STORED), errno.EIO, write, ALWAYS), (0, 1)),
        ]
    )


def _of_the_model(chance, hosts):
    variables = {}
    if chance.random() < 0.4:
        variables |= {"CLEAN_AT": chance.randint(1, 40), "CLEANED": chance.choice(["", "/model.awk"])}
    if len(set(hosts)) > 1 and chance.random() < 0.6:
        sickness = chance.choice(["exit 9", "kill -KILL $$", "exit 0"])
        variables |= {
            "SICK_HOST": chance.choice(hosts),
            "SICK_FROM": chance.randint(1, 40),
            "SICKNESS": sickness,
        }
    return variables


def write_guided_case(folder):
    """The model of `faults` as a PEST project, whose run is guided by a fitted twin."""
    shutil.copytree(ways.FOLDER / "project", folder / "project")
    for name in ("run.sh", "model.awk"):
        (folder / "project" / name).write_text(faults.FILES[f"model/{name}"])
    case = (ways.FOLDER / "fitted.toml").read_text().replace("bounds =", "max_failed = 0.6, bounds =")
    (folder / "case.toml").write_text(case)
    return folder / "case.toml"


def undisturbed(case):
    toy.command("run", case, "--out", case.parent / "undisturbed", "--repeats", 2, "--quiet")
    return toy.numbers(case.parent / "undisturbed")


def disturbed_run(case, seed):
    """Returns the run's numbers, the kinds of fault that were injected, and how many jobs it took."""
    chance, out, injected, before = random.Random(seed), case.parent / f"run-{seed}", Counter(), {}
    for job in range(1, MOST_JOBS + 2):
        hosts = chance.choice(HOSTS).split()
        kinds, statuses = [_passing(chance, len(hosts)) for _ in range(3)], (0,)
        if job <= MOST_JOBS:
            *kind, statuses = _ending(chance, len(hosts))
            kinds.append(kind)
        rules, variables = [rule for _, rule in kinds], _of_the_model(chance, hosts)
        result = faults.run(case, out, *FLAGS, hosts=" ".join(hosts), rules=rules, **variables)
        told = f"seed {seed}, job {job} on {hosts}: {rules} {variables}\n{result.returncode} {result.stderr}"
        named = {"sick": "sick host", "cleaned": "lost scratch"} | {
            str(at): one[0] for at, one in enumerate(kinds)
        }
        injected.update(named[word] for word in result.injected)
        if "3" not in result.injected:
            statuses = (0,)
        assert statuses is None or result.returncode in statuses, told
        assert "Traceback" not in result.stderr and "damaged" not in result.stderr, told
        assert not list(out.rglob("*.damaged")), told
        now = faults.progress(out)
        assert all(now.get(repeat, 0) >= sequence for repeat, sequence in before.items()), told
        before = now
        if result.returncode == 0:
            return toy.numbers(out), injected, job
    raise AssertionError(told)
