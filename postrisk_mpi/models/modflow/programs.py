"""Running MODFLOW and MT3D-USGS, and telling whether a run succeeded.

Their exit status is 0 after most failures. A good run also prints its success line and no complaint about
convergence. Callers check the last time of the output, and `remove` old outputs first: the programs write
over an old file without shortening it, and leave it alone when they fail.
"""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow.solvers import GcgLog
from postrisk_mpi.models import runner
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.outputs import ObservationFile, TobFile, require_time

MODFLOW = ("mfnwt", "mf2005")  # either runs MODFLOW-2005 input
MODFLOW6 = ("mf6",)
MT3D = ("mt3dusgs",)
MODPATH = ("mp7",)
MT3DMS = ("mt3dms",)  # tried if MT3D-USGS is missing or does not run the model

_ONLY_NWT = {"UPW", "NWT", "AG"}
_USUALLY_2005 = {"PCGN", "GMG"}  # solvers that most builds of MODFLOW-NWT leave out

_FLOW_COMPLAINTS = dict.fromkeys(
    (b"to meet solver convergence criteria", b"failed to converge in time step"), "MODFLOW did not converge"
)
# Its other lines about convergence are warnings, or concern an attempt that adaptive time steps then repeat.
_MF6_COMPLAINTS = {b"simulation convergence failure": "MODFLOW 6 did not converge"}
MT3D_UNCONVERGED = "MT3D-USGS did not converge"
_MT3D_COMPLAINTS = {
    b"failed to converge": MT3D_UNCONVERGED,
    b"failure to converge": MT3D_UNCONVERGED,
    b"transport steps exceeds": "MT3D-USGS ran out of steps (MXSTRN)",
}
_ECHOED = re.compile(rb"\s*[#!|]")  # the listing repeats the modeller's comments and headings

Enough = Callable[[Floats, Floats], bool]  # given times and values (times, cells): may the run stop here?
Until = Callable[[], bool] | None  # asked while a program runs: may it be killed now?


@dataclass(frozen=True)
class Programs:
    """The executables of one model. `time_limit` is in seconds, for one run of each."""

    flow: Path
    transport: Path | None  # None if there is no transport, or if it runs within the flow simulation
    time_limit: float
    tracking: Path | None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.flow, self.transport, self.tracking) if path]

    @property
    def names(self) -> str:
        return " and ".join(dict.fromkeys(path.name for path in self.paths))


def modflow_for(packages: set[str]) -> tuple[str, ...]:
    """The programs that may run a name file with these packages, the likeliest first."""
    if packages & _ONLY_NWT:
        return ("mfnwt",)
    return MODFLOW[::-1] if packages & _USUALLY_2005 else MODFLOW


def remove(folder: Path, names: Iterable[str | Path]) -> None:
    for name in names:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"{folder}/{name}")


def run_modflow(
    exe: Path, name_file: str, folder: Path, time_limit: float, listing: str | None = None
) -> None:
    """Run MODFLOW-2005 or NWT. Some options leave complaints in the `listing` file alone, so name it."""
    output = runner.run([exe, name_file], folder, time_limit, shielded=True).output
    _judge("MODFLOW", "normal termination" in output.lower(), output, _FLOW_COMPLAINTS, folder, listing)


def run_mf6(exe: Path, folder: Path, time_limit: float) -> None:
    """Run the MODFLOW 6 simulation in `folder`."""
    try:
        output = runner.run([exe], folder, time_limit, shielded=True).output
    except RunFailed as failure:
        if failure.cause.startswith("exit status"):
            _judge("MODFLOW 6", True, failure.detail, _MF6_COMPLAINTS, folder, None)
        raise
    _judge("MODFLOW 6", "Normal termination" in output, output, _MF6_COMPLAINTS, folder, "mfsim.lst")


def run_mt3d(
    exe: Path,
    name_file: str,
    folder: Path,
    time_limit: float,
    listing: str | None = None,
    until: Until = None,
    log: GcgLog | None = None,
) -> None:
    """Run MT3D-USGS, to its end or `until` its output has all that the caller needs.

    What the program does after that point is not judged, since how far it gets depends on timing. It writes a
    step's output before it stops for failing to converge in it, so `until` must wait for one step more.
    With a `log`, the steps that the program does not check are judged too.
    """
    remove(folder, [runner.OUTPUT])  # or the log would read what the last program printed
    try:
        output = runner.run([exe, name_file], folder, time_limit, shielded=True, until=until).output
    except RunFailed:
        if until and until():
            return
        raise
    if not (until and until()):
        _judge("MT3D-USGS", "Program completed." in output, output, _MT3D_COMPLAINTS, folder, listing)
        if log and log.failed():
            raise RunFailed(
                MT3D_UNCONVERGED, f"GCG ran out of iterations in step {log.converged_steps() + 1}."
            )


def follow_mt3d(
    run: Callable[[Until], None],
    file: ObservationFile | TobFile,
    log: GcgLog,
    end: float,
    enough: Enough | None,
) -> tuple[Floats, Floats]:
    """Return the times and the values (times, points) of a run, to its `end` or until it has done `enough`.

    `run` starts the program with an `until`. Only steps that are known to have converged count as done.
    """
    times = np.empty(0)
    values = np.empty((0, file.points))

    def done() -> bool:
        nonlocal times, values
        new_times, new_values = file.more()
        times = np.concatenate([times, new_times])
        values = np.concatenate([values, new_values])
        if enough is None:
            return False
        steps = min(len(times), log.converged_steps())
        return steps > 0 and enough(times[:steps], values[:steps])

    run(done if enough else None)
    if done():
        steps = log.converged_steps()
        return times[:steps], values[:steps]
    if not len(times):
        raise RunFailed("no output", f"{file.path.name} is missing or holds no step.")
    require_time(times[-1], end)
    return times, values


def _judge(
    program: str, ended: bool, output: str, complaints: dict[bytes, str], folder: Path, listing: str | None
) -> None:
    """Raise RunFailed if the program has complained, on the screen or in its listing, or has not `ended`."""
    whole = len(output) < runner.TAIL // 4  # a character takes up to four bytes
    printed = [output.encode().lower()] if whole else _blocks(folder, runner.OUTPUT)
    for block in itertools.chain(printed, _blocks(folder, listing)):
        for phrase, cause in complaints.items():
            if phrase in block and any(
                phrase in line and not _ECHOED.match(line) for line in block.splitlines()
            ):
                raise RunFailed(cause, _ending(output))
    if not ended:
        detail = _ending(output)
        if listing:  # where the programs say what is wrong with their input
            detail += f"\n{listing} ends:\n{_ending(runner.tail(folder / listing))}"
        raise RunFailed(f"{program} stopped early", detail)


def _ending(text: str) -> str:
    return "\n".join(text.strip().splitlines()[-12:])


def _blocks(folder: Path, name: str | None) -> Iterable[bytes]:
    """A file in lower case, in blocks that end with a line, since a listing can be gigabytes long."""
    if name:
        with contextlib.suppress(FileNotFoundError), open(f"{folder}/{name}", "rb") as file:
            while block := file.read(1 << 16):
                yield (block + file.readline()).lower()
