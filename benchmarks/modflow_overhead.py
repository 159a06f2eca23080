"""What one pumping test costs through the MODFLOW engine, beside the bare executable and a FloPy loop.

    python benchmarks/modflow_overhead.py [--rounds 10]

The ways take turns on the same 40 prior fields of the paper's aquifer. The bare executable runs on the
engine's own input files, which it finds written, and its heads are not read. It is timed three times: by
`subprocess.run` with what it prints captured, the same with that thrown away, and as a floor, by
`posix_spawn` with its old output already deleted. The FloPy model is built once; each run writes it, runs it
with converged PCG and reads the heads. CPU time includes all child processes.
"""

import argparse
import contextlib
import itertools
import os
import resource
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import flopy
import numpy as np

from postrisk_mpi.formats.modflow.control import binary_array
from postrisk_mpi.models.aquifer2d import files
from postrisk_mpi.models.aquifer2d.aquifer import Aquifer, Well
from postrisk_mpi.models.aquifer2d.executed import ModflowAquifer, Programs
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.models.modflow import outputs, programs
from postrisk_mpi.models.scratch import Scratch, default_root

CELLS = ((12, 12), (12, 38), (38, 12), (38, 38))
AQUIFER = Aquifer(51, 51, (250.0, 250.0), 250 / 51, 2.5, 0.0, (Well((25, 25), -5e-4),), CELLS)
cpu, wall = Counter(), Counter()


def cpu_time():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


@contextlib.contextmanager
def timed(way):
    before = cpu_time(), time.perf_counter()
    yield
    wall[way] += time.perf_counter() - before[1]
    cpu[way] += cpu_time() - before[0]


def prior_fields(count):
    y, x = (axis.ravel() for axis in np.meshgrid(*AQUIFER.grid.centres, indexing="ij"))
    factor = np.linalg.cholesky(9 * np.exp(-np.hypot(x[:, None] - x, y[:, None] - y) / 25))
    return np.log(5e-5) + np.random.default_rng(1).standard_normal((count, len(x))) @ factor.T


def flopy_model(exe, folder):
    modflow = flopy.modflow
    model = modflow.Modflow("loop", model_ws=folder, exe_name=exe)
    modflow.ModflowDis(model, 1, 51, 51, delr=AQUIFER.dx, delc=AQUIFER.dy, top=AQUIFER.thickness, botm=0.0)
    held = np.ones(AQUIFER.shape, int)
    held[:, [0, -1]] = -1
    modflow.ModflowBas(model, ibound=held, strt=np.tile(np.linspace(2.5, 0, 51), (51, 1)))
    modflow.ModflowLpf(model)
    modflow.ModflowWel(model, stress_period_data={0: [[0, 25, 25, -5e-4]]})
    modflow.ModflowPcg(model, mxiter=100, iter1=500, hclose=1e-7, rclose=1e-9)
    modflow.ModflowOc(model)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=10)
    rounds = parser.parse_args().rounds
    exe, fields, inputs = find_executable(programs.MODFLOW), prior_fields(40), files.build_files(AQUIFER)
    engine = ModflowAquifer(AQUIFER, inputs, Programs(exe, None, 60.0), Scratch())
    engine.forward(fields[:1])
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    environment, observed, difference = dict(os.environb), tuple(zip(*CELLS, strict=True)), 0.0
    argv = [exe, files.PUMPING]
    starts = {
        "bare, captured": lambda: subprocess.run(argv, capture_output=True),
        "bare, silent": lambda: subprocess.run(argv, stdout=subprocess.DEVNULL),
        "bare, floor": lambda: os.waitpid(os.posix_spawn(exe, argv, environment, file_actions=quiet), 0),
    }
    with tempfile.TemporaryDirectory(dir=default_root()) as name, contextlib.chdir(name):
        folder = Path(name)
        inputs.write(folder)
        model = flopy_model(exe, folder)
        for _ in range(rounds):
            ours, theirs, bare = [], [], {way: [] for way in starts}
            for way, field in itertools.product(starts, fields):
                array = binary_array(np.exp(field).reshape(51, 51))
                (folder / files.TRANSMISSIVITY).unlink(missing_ok=True)
                (folder / files.TRANSMISSIVITY).write_bytes(array)
                if way == "bare, floor":
                    programs.remove(folder, (files.HEADS, files.FLOW_LISTING))
                with timed(way):
                    starts[way]()
                bare[way].append(outputs.read_arrays(folder / files.HEADS).values[0, 0][observed])
            for field in fields:
                with timed("postrisk"):
                    ours.append(engine.forward(field[None]).values[0])
            for field in fields:
                with timed("FloPy loop"):
                    model.lpf.hk = np.exp(field).reshape(51, 51) / AQUIFER.thickness
                    model.write_input(check=False)
                    model.run_model(silent=True)
                    with flopy.utils.HeadFile(folder / "loop.hds") as file:
                        theirs.append(file.get_data()[0][observed])
            assert all(np.array_equal(heads, ours) for heads in bare.values())
            difference = max(difference, np.abs(np.subtract(theirs, ours)).max())
    before = cpu_time()
    engine.close()  # only now does the kernel count the time of the engine's child processes
    cpu["postrisk"] += cpu_time() - before

    print(f"{exe.name}, {40 * rounds} runs of each; heads differ from FloPy's by at most {difference:.1e} m")
    print(f"{'':16} {'CPU ms':>7} {'wall ms':>8}   postrisk over this: CPU, wall")
    for way in cpu:
        costs = [1000 * clock[way] / (40 * rounds) for clock in (cpu, wall)]
        ratios = [clock["postrisk"] / clock[way] for clock in (cpu, wall)]
        print(f"{way:16} {costs[0]:7.2f} {costs[1]:8.2f}   {ratios[0]:.3f}, {ratios[1]:.3f}")


if __name__ == "__main__":
    main()
