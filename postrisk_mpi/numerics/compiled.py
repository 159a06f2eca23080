"""The decorator for Numba kernels, with a cache that a thousand ranks can share.

A kernel is compiled on first use. The first rank to need it takes a file lock, compiles it and saves the
machine code, and the others wait and load that. The cache is never a reason to fail or hang: where there are
no locks, no writable folder or no space, or an entry is damaged, a rank compiles for itself.

Each entry is one file, checksummed and renamed into place, and named after the kernel, its argument types,
the processor and the compiler. So unlike Numba's own cache there is no index for two jobs to overwrite. An
entry is stale once the kernel's module has changed, or any module of its package that this imports.

Without `fastmath` the compiler keeps the arithmetic as written, so loaded and fresh code give the same bits.
"""

import fcntl
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

config: Any = numba.config  # filled from the environment
WAIT_SECONDS = 120.0  # seconds to wait for another process's compilation; it may have been suspended


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use and keep the machine code on disk. Options go to `numba.njit`."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(**{"error_model": "numpy", **options, "cache": False})(function)
        if not isinstance(dispatcher, Dispatcher):  # NUMBA_DISABLE_JIT
            return dispatcher
        cache = _Cache(function, options)
        compile_signature = dispatcher.compile

        def compile_in_turn(signature: Any) -> Any:
            with cache.lock:  # taken on a miss, and let go even if the compiler raises
                return compile_signature(signature)

        vars(dispatcher).update(_cache=cache, compile=compile_in_turn)
        return dispatcher

    return decorate


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a piece of a kernel. It is compiled into its callers and cannot be called from Python."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)  # type: ignore[call-overload]


class _Cache(NullCache):
    """The saved machine code of one kernel, behind the interface that Numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function = function
        self.options = options
        self.source = Path(function.__code__.co_filename)
        self.stamp = _stamp(self.source, function.__module__)  # now, while the files are what was imported
        self.lock = ExitStack()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the saved code, or None if this process is to compile it. It then holds the lock."""
        if self.stamp is None:
            return None
        rtsys.initialize(target_context)  # all that machine code needs; the rest of the compiler takes 0.3 s
        name = self._name(sig, target_context.codegen())
        code = self._load(name, target_context)
        if code is None and (folder := _writable(self.source)):
            waited = self.lock.enter_context(_locked(folder / f"{name}.lock"))
            code = self._load(name, target_context)
            if waited:  # if the holder saved nothing, the rest should not queue up to fail one by one
                self.lock.close()
        return code

    def save_overload(self, sig: Any, cres: Any) -> None:
        if self.stamp is None or cres.lifted or cres.library.has_dynamic_globals:
            return
        folder = _writable(self.source)
        if folder is None:
            return
        payload = serialize.dumps(cres._reduce())
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(self.stamp + payload).digest() + payload)
            partial.replace(folder / self._name(sig, cres.codegen))
        except OSError:
            with suppress(OSError):
                partial.unlink()

    def _load(self, name: str, target_context: Any) -> Any:
        assert self.stamp is not None
        for folder in _folders(self.source):
            try:
                saved = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, payload = saved[:32], saved[32:]
            if hashlib.sha256(self.stamp + payload).digest() == checksum:
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def _name(self, signature: Any, codegen: Any) -> str:
        """Return a file name that differs with everything but the source, which the stamp covers."""
        function = self.function
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = sorted(self.options.items()), config.BOUNDSCHECK, int(config.OPT)
        key = repr((self.source, function.__qualname__, signature, codegen.magic_tuple(), versions, settings))
        digest = hashlib.sha256(key.encode() + (serialize.dumps(closure) if closure else b"")).hexdigest()
        return f"{self.source.stem}.{function.__name__}.{digest[:24]}.kernel"


@functools.cache
def _stamp(source: Path, module: str) -> bytes | None:
    """Hash a module and those of its package that it imports, however indirectly. None without a source."""
    package = module.partition(".")[0]
    root = next((parent.parent for parent in source.parents if parent.name == package), source.parent)
    imports = re.compile(
        rf"^(?:from|import) ({re.escape(package)}[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE
    )
    digest = hashlib.sha256()
    files = [source]
    for file in files:
        try:
            text = file.read_bytes()
        except OSError:
            return None
        digest.update(text)
        for name, members in imports.findall(text.decode(errors="replace")):
            for dotted in (name, *(f"{name}.{member}" for member in re.findall(r"\w+", members))):
                path = root / f"{dotted.replace('.', '/')}.py"
                if path not in files and os.path.isfile(path):
                    files.append(path)
    return digest.digest()


def _folders(source: Path) -> Iterator[Path]:
    """Where machine code is looked for, in order. The first folder that can be written takes new code."""
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR)
    else:
        yield source.parent / "__pycache__"
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        if os.path.isabs(home):
            yield Path(home, "postrisk")
    if private := _private_folder():
        yield private


def _private_folder(create: bool = False) -> Path | None:
    """Return a folder among the node's temporary files, if it is ours alone: its entries are run as code."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"postrisk-kernels-{os.getuid()}")
        if create:
            folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None


def _writable(source: Path) -> Path | None:
    """Return the first folder that can take new code, if any."""
    for folder in _folders(source):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(bytes(4096))  # a full disk still takes an empty file
            return folder
    return _private_folder(create=True)


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Hold a lock if one can be had, and tell whether we had to wait. The system frees a dead holder's."""
    waited = False
    with ExitStack() as stack:
        with suppress(OSError):  # a file system without locks, or another user's file
            file = stack.enter_context(path.open("ab"))
            deadline = time.monotonic() + WAIT_SECONDS
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    waited = True
                    time.sleep(0.1)
        yield waited
