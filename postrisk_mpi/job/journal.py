"""A job's progress messages, which go to the run's log and to a watcher such as the terminal."""

import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path

from postrisk_mpi.job import wording
from postrisk_mpi.smc.records import CodedWarning, Record
from postrisk_mpi.store.warning_codes import ABOUT_THE_CASE


class Watcher:
    """Is told of a job's progress, on the first rank of each group. This one does nothing with it."""

    def step(self, repeat: int, record: Record, done: float) -> None:
        """`done` is a guess at the share of this group's work that is done."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...


@contextlib.contextmanager
def logged_warnings() -> Iterator[list[CodedWarning]]:
    """Collect what builders say through the logger "postrisk", such as that a prior is approximate."""
    warnings: list[CodedWarning] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(CodedWarning(getattr(record, "code", ABOUT_THE_CASE), record.getMessage()))

    logger = logging.getLogger("postrisk")
    collector = Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield warnings
    finally:
        logger.removeHandler(collector)


class Journal:
    """Appends to the log and tells the watcher. A log that cannot be written does not stop the job."""

    def __init__(self, path: Path, watcher: Watcher) -> None:
        self._path = path
        self._watcher = watcher

    def log(self, text: str) -> None:
        with contextlib.suppress(OSError), open(self._path, "a", encoding="utf-8", errors="replace") as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")

    def step(self, repeat: int, record: Record, done: float) -> None:
        self.log(wording.step_line(repeat, record))
        self._watcher.step(repeat, record, done)

    def note(self, text: str) -> None:
        self.log(text)
        self._watcher.note(text)

    def warn(self, text: str) -> None:
        self.log(f"Warning: {text}")
        self._watcher.warn(text)
