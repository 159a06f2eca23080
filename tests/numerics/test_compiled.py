"""The kernel cache, tried by real processes on a small package."""

import errno
import fcntl
import importlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from numba.core import config
from numba.core.errors import TypingError

from postrisk_mpi.numerics import compiled

SOURCE = """\
import math
from postrisk_mpi.numerics.compiled import kernel
from cached_sample.constants import SCALE

@kernel()
def term(n):
    return SCALE * math.sin(n) / 3 + 0.1

@kernel()
def total(count):
    result = 0.0
    for n in range(count):
        result += term(n)
    return result
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "cached_sample"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "constants.py").write_text("SCALE = 2.0\n")
    (folder / "sums.py").write_text(SOURCE)
    (tmp_path / "tmp").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    yield folder
    forget()


def forget():
    compiled._stamp.cache_clear()
    for name in [name for name in sys.modules if name.startswith("cached_sample")]:
        del sys.modules[name]


def use():
    """Import the package afresh; return its result and whether it had to compile."""
    forget()
    total = importlib.import_module("cached_sample.sums").total
    return total(1000), bool(total.stats.cache_misses)


def test_of_three_processes_one_compiles_and_all_get_the_same_bits(package):
    code = (
        "import sys; from cached_sample.sums import total; print(flush=True); sys.stdin.read(); "
        "print(total(1000).hex(), len(total.stats.cache_misses))"
    )
    options = {"cwd": package.parent, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    values, misses = zip(*(process.stdout.read().split() for process in processes), strict=True)
    assert [process.wait(60) for process in processes] == [0, 0, 0]
    assert len(set(values)) == 1
    assert sorted(misses) == ["0", "0", "1"]


def test_a_change_in_an_imported_module_is_noticed(package):
    value, _ = use()
    assert use() == (value, False)
    (package / "constants.py").write_text("SCALE = 3.0\n")
    assert use()[0] != value


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-9] + b"\xff" + data[-8:]])
def test_a_damaged_entry_is_replaced(package, damage):
    value, _ = use()
    for entry in package.glob("__pycache__/*.kernel"):
        entry.write_bytes(damage(entry.read_bytes()))
    assert [use(), use()] == [(value, True), (value, False)]


@pytest.mark.parametrize(
    ("blocked", "used"),
    [(["cached_sample/__pycache__"], "home"), (["cached_sample/__pycache__", "home"], "tmp")],
)
def test_the_next_folder_stands_in_for_one_that_cannot_be_written(package, blocked, used):
    for name in blocked:
        (package.parent / name).touch()  # a file in the way also stops root
    assert [use()[1], use()[1]] == [True, False]
    assert list((package.parent / used).glob("*/*.kernel"))


def test_a_read_only_cache_is_read(package, monkeypatch):
    value, _ = use()
    monkeypatch.setattr(compiled, "_writable", lambda source: None)
    assert use() == (value, False)


def test_a_temporary_folder_that_others_can_write_is_not_used(package):
    (package / "__pycache__").touch()
    (package.parent / "home").touch()
    folder = package.parent / "tmp" / f"postrisk-kernels-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert [use()[1], use()[1]] == [True, True]
    assert not list(folder.iterdir())


def test_a_disk_that_fills_up_costs_only_the_cache(package, monkeypatch):
    def full(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [use()[1], use()[1]] == [True, True]
    assert {path.suffix for path in package.glob("__pycache__/*")} == {".lock"}


def test_a_file_system_without_locks_still_caches(package, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert [use()[1], use()[1]] == [True, False]


def test_a_stalled_holder_is_waited_for_and_then_passed(package, monkeypatch):
    value, _ = use()
    (entry,) = package.glob("__pycache__/sums.total.*.kernel")
    entry.unlink()
    monkeypatch.setattr(compiled, "WAIT_SECONDS", 1.0)
    with open(f"{entry}.lock") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        start = time.monotonic()
        assert use() == (value, True)
        assert time.monotonic() - start >= 1.0


def test_a_compiler_error_lets_go_of_the_lock(package):
    use()
    with pytest.raises(TypingError):
        sys.modules["cached_sample.sums"].total("many")
    for lock in package.glob("__pycache__/*.lock"):
        with lock.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
