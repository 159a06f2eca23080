"""Real jobs with injected faults: system calls that fail (faults.c), and a model whose host can fall sick."""

import functools
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
import support

from postrisk_mpi.store.checkpoint_reading import read_from

ALWAYS = 10**9
CASE = """\
seed = 5

[prior]
kind = "independent"
parameters = [{ name = "a" }, { name = "b" }]

[model]
kind = "command"
folder = "model"
command = ["sh", "run.sh"]
templates = [{ template = "in.tpl", input = "in.txt" }]
instructions = [{ instruction = "out.ins", output = "out.txt" }]
quantity = "sum"
max_failed = 0.6

[data]
file = "data.csv"

[hazard]
above = [2.0]

[sampler]
particles = 12
move = "pcn"

[posterior]
exponents = [0.3, 1.0]
steps = 3

[risk]
steps = 3
"""
# It fails by itself where a < -1. The variables count the runs of all ranks, from 1.
SCRIPT = """\
if [ -n "$RUN_LOG" ]; then
    echo "$FAULT_HOST" >> "$RUN_LOG"
    runs=$(wc -l < "$RUN_LOG")
    if [ "$FAULT_HOST" = "${SICK_HOST:-none}" ] && [ $runs -ge "${SICK_FROM:-1}" ]; then
        echo sick >> "$FAULT_LOG"
        eval "${SICKNESS:-exit 9}"
    fi
    if [ $runs = "${CLEAN_AT:-0}" ]; then
        echo cleaned >> "$FAULT_LOG"
        rm -rf "$PWD${CLEANED:-}"
    fi
fi
exec awk -f model.awk in.txt > out.txt
"""
FILES = {
    "case.toml": CASE,
    "data.csv": "name,value,std\ndifference,0.2,0.7\n",
    "in.tpl": "ptf ~\n~a                       ~ ~b                       ~\n",
    "out.ins": "pif @\nl1 !sum! !difference!\n",
    "model/run.sh": SCRIPT,
    "model/model.awk": '{ if ($1 < -1) exit 3; printf "%.17g %.17g\\n", $1 + $2, $1 - $2 }\n',
}


@dataclass(frozen=True)
class Rule:
    """See faults.c."""

    call: str
    text: str
    value: int = 0
    first: int = 1
    count: int = 1
    rank: int = -1
    action: str = "error"

    def __str__(self):
        return (
            f"{self.rank} {self.call} {self.text} {self.first} {self.count} {self.action} {int(self.value)};"
        )


@functools.cache
def _library():
    """The folder is returned too, as it is removed once nothing refers to it."""
    if not (compiler := shutil.which("cc") or shutil.which("gcc")):
        pytest.skip("there is no C compiler for faults.c")
    folder = tempfile.TemporaryDirectory()
    source, library = Path(__file__).with_suffix(".c"), Path(folder.name, "faults.so")
    subprocess.run(
        [compiler, "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-o", library, source, "-ldl"], check=True
    )
    return library, folder


def write_case(folder):
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "case.toml"


def environment(rules, **variables):
    """The words to put before a rank's command."""
    usual = {
        "LD_PRELOAD": _library()[0],
        "FAULTS": "".join(map(str, rules)),
        "POSTRISK_RETRY_SECONDS": 0.3,
        "POSTRISK_HOST_SECONDS": 0,  # the hosts' names have no addresses
    }
    return ["env", *(f"{name}={value}" for name, value in (usual | variables).items())]


def run(case, out, *flags, hosts="alpha alpha", rules=(), **variables):
    """Run a job with a rank for each of `hosts`. Its result has what was `injected`, and where it `ran`."""
    with tempfile.TemporaryDirectory() as folder:
        logs = {name: Path(folder, name) for name in ("FAULT_LOG", "RUN_LOG")}
        for log in logs.values():
            log.touch()
        settings = {"FAULT_HOSTS": hosts, "POSTRISK_SCRATCH": Path(folder, "scratch"), **logs, **variables}
        words = [*environment(rules, **settings), support.BIN / "postrisk"]
        result = support.finish(
            support.start(*words, "run", case, "--out", out, *flags, ranks=len(hosts.split())), 120
        )
        result.injected = set(logs["FAULT_LOG"].read_text().split())
        result.ran = logs["RUN_LOG"].read_text().split()
    return result


def progress(out):
    """For each repeat, the sequence number of its newest checkpoint. Raises if any cannot be read."""
    newest = {}
    for path in out.glob("checkpoints/*.h5"):
        stamp = read_from(path, lambda file: file.all_rows(0, 1) and file.shared() and file.stamp)
        newest[stamp.repeat] = max(newest.get(stamp.repeat, 0), stamp.sequence)
    return newest
