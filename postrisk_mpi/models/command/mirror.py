"""A working copy of the user's model folder, put back as it was before every run.

Otherwise a run could read what the last one left (old results, or starting heads), and the answer would
depend on which rank ran what. Only files that a run has changed are copied again.
"""

import os
import shutil
import stat
from collections.abc import Callable, Iterable
from pathlib import Path

_LONG_AGO = (1_000_000_000, 1_000_000_000)  # a copy's time stamps: any write changes them


class Mirror:
    """All paths are relative to `source`."""

    def __init__(self, source: Path, files: Iterable[Path], folders: Iterable[Path]) -> None:
        self.source = source.absolute()
        self.files = list(files)
        self.conversions: dict[str, Callable[[bytes], bytes]] = {}  # for files whose copies differ from them
        self._names = set(map(str, self.files))
        inner = (*folders, *(file.parent for file in self.files))
        self._folders = {str(part) for folder in inner for part in (folder, *folder.parents)}
        self._stamps: dict[str, tuple[int, ...]] = {}

    def restore(self, target: Path) -> None:
        intact: set[str] = set()
        self._sweep(str(target), "", intact)
        for folder in sorted(self._folders - intact - {"."}):
            (target / folder).mkdir(parents=True, exist_ok=True)
        for name in self._names - intact:
            if convert := self.conversions.get(name):
                (target / name).write_bytes(convert((self.source / name).read_bytes()))
            else:
                shutil.copyfile(self.source / name, target / name)
            os.chmod(target / name, (self.source / name).stat().st_mode & 0o777 | stat.S_IWUSR)
            os.utime(target / name, _LONG_AGO)
            self._stamps[name] = _stamp(os.stat(target / name))

    def _sweep(self, folder: str, prefix: str, intact: set[str]) -> None:
        """Delete what a run has made or changed in a folder, and add the rest to `intact`."""
        with os.scandir(folder) as listing:
            entries = list(listing)
        for entry in entries:
            name = prefix + entry.name
            if not entry.is_dir(follow_symlinks=False):
                if self._stamps.get(name) == _stamp(entry.stat(follow_symlinks=False)):
                    intact.add(name)
                else:
                    os.unlink(entry.path)
            elif name in self._folders:
                intact.add(name)
                self._sweep(entry.path, f"{name}/", intact)
            else:
                shutil.rmtree(entry.path)


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mode, status.st_mtime_ns
