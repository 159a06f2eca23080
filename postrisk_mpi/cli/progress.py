"""Progress on the screen: a bar on a terminal, and one line a level anywhere else. Lines for `check`."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from postrisk_mpi.amounts import duration
from postrisk_mpi.case import progress
from postrisk_mpi.job import wording
from postrisk_mpi.job.journal import Watcher
from postrisk_mpi.smc.records import Record

_LAUNCHERS = ("hydra_pmi_proxy", "mpiexec", "mpirun", "orterun", "prterun", "prte")
_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining} {desc}"
_LINE_EVERY = 10.0  # seconds, or a tenth of the time so far if that is longer


def on_terminal() -> bool:
    """Return whether a person is watching.

    A launcher gives its ranks pipes, so this asks where the launcher's own output goes.
    """
    process = os.getppid()
    launched = None
    with contextlib.suppress(OSError):
        while (folder := Path(f"/proc/{process}")).joinpath("comm").read_text().startswith(_LAUNCHERS):
            outputs = (os.readlink(folder / "fd" / descriptor) for descriptor in "12")
            launched = all(output.startswith(("/dev/pts/", "/dev/tty")) for output in outputs)
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    return sys.stdout.isatty() and sys.stderr.isatty() if launched is None else launched


@contextlib.contextmanager
def loops_shown(shows: bool) -> Iterator[None]:
    """Say now and then on standard error what is under way. A thread does so, also during a model run."""
    began = time.monotonic()
    ended = threading.Event()

    def show() -> None:
        while not ended.wait(max(_LINE_EVERY, (time.monotonic() - began) / 10)):
            if loops := ": ".join(map(str, progress.under_way.copy())):
                with contextlib.suppress(OSError):  # no stream, whose lock a model's fork could inherit
                    os.write(2, f"After {duration(time.monotonic() - began)}: {loops}\n".encode())

    if shows:
        threading.Thread(target=show, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


class Display(Watcher):
    """Only rank 0 draws the bar, for its own group. Lines come from the first rank of every group."""

    def __init__(self, leads: bool, quiet: bool) -> None:
        self._lines = not quiet and not on_terminal()
        self._notes = not quiet
        self._draws = leads and not quiet and not self._lines
        self._bar: Any = None

    def step(self, repeat: int, record: Record, done: float) -> None:
        if self._lines:
            self._write(wording.step_line(repeat, record), sys.stdout)
        elif self._draws:
            if self._bar is None:
                from tqdm import tqdm

                self._bar = tqdm(
                    total=1.0, initial=min(done, 1.0), bar_format=_BAR, leave=False, miniters=0, smoothing=0
                )
            self._bar.set_description_str(f"repeat {repeat}, {wording.position(record)}", refresh=False)
            self._bar.update(min(done, 1.0) - self._bar.n)

    def note(self, text: str) -> None:
        if self._notes:
            self._write(text, sys.stdout)

    def warn(self, text: str) -> None:
        self._write(f"Warning: {text}", sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _write(self, text: str, stream: TextIO) -> None:
        if self._bar is not None:
            self._bar.clear()
        stream.write(text + "\n")
        stream.flush()
