"""The folders of the first failed runs, which are kept so that the user can see why a model fails.

Each has a number for its name, and holds the run's files, `cause.txt` and `parameters.npy`.
"""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import PostriskError
from postrisk_mpi.parallel.hosts import host_name

KEPT = 5  # folders, over all ranks and restarts
_CAUSE, _PARAMETERS = "cause.txt", "parameters.npy"
_LINES = 12  # of a message: enough for a Python traceback's end, or MODFLOW 6's error report
_WIDTH = 300  # characters of each


def keep(store: Path, files: Path, account: str, parameters: Floats | None) -> bool:
    """Copy a failed run's `files` to the first free folder in `store`. Returns False once all are taken.

    `account` has the cause on its first line. Keeping is only a help, so errors are ignored.
    """
    with contextlib.suppress(OSError):
        store.mkdir(parents=True, exist_ok=True)
        for place in _places(store):
            try:
                place.mkdir()
            except FileExistsError:
                if _holds(place, parameters):  # it has been run again, to check the failure
                    return True
                continue
            (place / _CAUSE).write_text(f"{account}\n(on {host_name()})\n", encoding="utf-8")
            if parameters is not None:
                np.save(place / _PARAMETERS, parameters[None])
            shutil.copytree(files, place, dirs_exist_ok=True, ignore_dangling_symlinks=True)
            place.chmod(store.stat().st_mode)
            return True
        return False
    return True


def accounts(store: Path) -> dict[str, str]:
    """Return a message for each cause of the failed runs in `store`, with the last lines and the folder."""
    messages: dict[str, str] = {}
    for place in _places(store):
        with contextlib.suppress(OSError, ValueError):  # it is absent, or another rank is writing it
            cause, *printed, host = (place / _CAUSE).read_text(encoding="utf-8").splitlines()
            lines = [f"    {line.rstrip()[:_WIDTH]}" for line in printed if line.strip()][-_LINES:]
            heading = f"A failed run ({cause}) is kept in {place} {host}."
            message = "\n".join([f"{heading} Its last lines:", *lines]) if lines else heading
            messages.setdefault(cause, message)
    return messages


@contextlib.contextmanager
def added_to(kind: type[PostriskError], store: Path, only_new: bool = False) -> Iterator[None]:
    """Add the `accounts` of the failed runs, or of those from now on, to any error of this kind."""
    old = accounts(store).values() if only_new else ()
    try:
        yield
    except kind as error:
        shown = [account for account in accounts(store).values() if account not in old]
        error.args = ("\n".join([str(error), *shown]),)
        raise


def set_aside(store: Path) -> None:
    """Make room for the failures of a model that has been mended. The old folders go to `before`."""
    with contextlib.suppress(OSError):
        if places := [place for place in _places(store) if place.exists()]:
            shutil.rmtree(store / "before", ignore_errors=True)
            (store / "before").mkdir()
            for place in places:
                place.rename(store / "before" / place.name)


def _places(store: Path) -> list[Path]:
    return [store / str(number) for number in range(1, KEPT + 1)]


def _holds(place: Path, parameters: Floats | None) -> bool:
    with contextlib.suppress(OSError, ValueError, EOFError):
        return parameters is not None and np.array_equal(np.load(place / _PARAMETERS)[0], parameters)
    return False
