"""Standard output and error that cannot fail, so that a full or closed log changes no exit status.

A queue requeues a job by its status. Python would turn that into 120 if it could not flush its output, and a
`print` in the user's model would end the job.
"""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any


class _Output(io.FileIO):
    """Drops what cannot be written, and says so once on standard error."""

    _told = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)  # None from a full pipe that does not block
        except OSError as error:
            if self.fileno() == 1 and not self._told and not isinstance(error, BrokenPipeError):
                self._told = True
                print(f"postrisk: standard output cannot be written: {error.strerror}.", file=sys.stderr)
            return len(data)


def protect() -> None:
    """Put such streams in place. Those that a caller has replaced are left alone."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # closed, so the next file that is opened would get whatever is printed
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    for descriptor, name in enumerate(("stdout", "stderr"), 1):
        old = getattr(sys, name)
        if old is getattr(sys, f"__{name}__"):
            new = io.TextIOWrapper(
                io.BufferedWriter(_Output(descriptor, "w", closefd=False)),
                encoding=old.encoding if old else "utf-8",
                errors="backslashreplace",  # users' names may not fit a batch job's locale
                line_buffering=old is None or old.line_buffering or old.write_through,
            )
            setattr(sys, name, new)


@contextlib.contextmanager
def diverted() -> Iterator[None]:
    """Send what a model prints to standard error, so that standard output holds the result alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
