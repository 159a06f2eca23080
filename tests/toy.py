"""A tiny case for testing the job around the sampler. Its model can be made to misbehave.

TOY_FAULT="forward 40 1 signal" makes rank 1 send itself SIGUSR1 in its 40th call of forward. Each call adds a
letter to the file TOY_CALLS, and takes TOY_SECONDS.
"""

import json
from pathlib import Path

import numpy as np

CASE = """\
seed = 3

[prior]
kind = "field"
shape = [3, 4]
spacing = 10.0
mean = 1.0
std = 1.0
length = 20.0

[model]
kind = "python"
file = "model.py"

[data]
file = "data.csv"

[hazard]
above = [1.5]

[sampler]
particles = 12
move = "pcn"

[posterior]
exponents = [0.2, 0.5, 1.0]
steps = 3

[risk]
steps = 3
"""
DATA = "name,value,std\nwest,0.5,0.5\neast,1.5,0.5\n"
MODEL = """\
import os, resource, signal, time

calls = {"forward": 0, "quantity": 0}
RANK = os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or "0"


def _called(name):
    calls[name] += 1
    time.sleep(float(os.environ.get("TOY_SECONDS", 0)))
    if "TOY_CALLS" in os.environ:
        with open(os.environ["TOY_CALLS"], "a") as file:
            file.write(name[0])
    *when, fault = os.environ.get("TOY_FAULT", "none").split()
    if when == [name, str(calls[name]), RANK]:
        if fault == "raise":
            raise ZeroDivisionError("the aquifer is dry")
        if fault == "hang":
            time.sleep(1000)
        elif fault == "fill":
            resource.setrlimit(resource.RLIMIT_FSIZE, (9000, resource.RLIM_INFINITY))
        else:
            os.kill(os.getpid(), {"signal": signal.SIGUSR1, "kill": signal.SIGKILL}[fault])


def forward(field):
    _called("forward")
    return [field[0, 0], field[2, 3]]


def quantity(field):
    _called("quantity")
    return field.mean()
"""
AQUIFER = """\
[prior]
kind = "field"
mean = -9.9
std = 1.5
length = 25.0

[model]
kind = "aquifer2d"
rows = 7
columns = 9
size = [90.0, 70.0]
thickness = 5.0
head_left = 2.5
head_right = 0.0
wells = [{ row = 4, column = 5, rate = -5e-5 }]

[model.transport]
porosity = 0.3
diffusion = 1e-9
dispersivity = 1.0
transverse_ratio = 0.1
source_concentration = 1000.0
detection_limit = 1.0
receptor = { rows = [3, 5], columns = [8, 8] }
horizon = 3500.0

[data]
file = "data.csv"

[hazard]
below = [150.0]

[sampler]
particles = 4
move = "pcn"

[posterior]
exponents = [0.3, 1.0]
steps = 2

[risk]
steps = 2
"""


def write(folder, case=CASE):
    """Return the case file."""
    folder.mkdir(parents=True, exist_ok=True)
    heads = "name,row,column,value,std\na,2,3,1.7,0.2\nb,6,7,0.5,0.2\n"
    (folder / "data.csv").write_text(heads if case is AQUIFER else DATA)
    (folder / "model.py").write_text(MODEL)
    (folder / "case.toml").write_text(case)
    return folder / "case.toml"


def summary(folder):
    """Parsed as strictly as another language would, and without the cost, which is measured."""

    def refuse(word):
        raise AssertionError(f"summary.json holds {word}")

    stored = json.loads((folder / "summary.json").read_text(), parse_constant=refuse)
    return {key: value for key, value in stored.items() if key != "cost"}


def numbers(folder):
    """The summary and the bytes of every variable of results.nc but for the timings."""
    import netCDF4

    with netCDF4.Dataset(folder / "results.nc") as root:
        root.set_auto_mask(False)
        variables = {
            group.path + name: np.asarray(variable[...], str if variable.dtype is str else None).tobytes()
            for group in (root, *root.groups.values())
            for name, variable in group.variables.items()
            if not name.endswith("_seconds")
        }
    return {"summary": summary(folder), **variables}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def ranks_of(process):
    """The Python processes among this launcher's descendants."""
    found, waiting = [], [process.pid]
    while waiting:
        folder = Path(f"/proc/{waiting.pop()}")
        try:
            if (folder / "comm").read_text().startswith("postrisk"):
                found.append(int(folder.name))
            else:
                waiting += [
                    pid for path in folder.glob("task/*/children") for pid in path.read_text().split()
                ]
        except OSError:
            continue
    return found


def command(*words):
    """Run a command in this process, which spares a test the seconds that starting takes."""
    from postrisk_mpi.cli import commands
    from postrisk_mpi.cli.parser import build_parser
    from postrisk_mpi.parallel.stop import StopRequest

    arguments, stop = build_parser().parse_args(list(map(str, words))), StopRequest()
    try:
        if arguments.command in ("run", "mcmc"):
            return commands.run(arguments, stop)
        return getattr(commands, arguments.command)(arguments) or 0
    finally:
        stop.restore()
