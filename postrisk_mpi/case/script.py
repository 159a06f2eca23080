"""A user's Python file, imported afresh together with the modules that lie beside it.

A fine model and its coarse screen may each have a `solver.py` in their folders, and may import it at any
time. So only one script's folder and neighbours are visible at once, and they are swapped in when it is
called.
"""

import ast
import contextlib
import functools
import importlib
import importlib.machinery
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.text import read_text
from postrisk_mpi.models.children import warnings_blocked
from postrisk_mpi.models.user_function import Function, describe


class Script:
    """`files` holds the file itself and the neighbours that it uses."""

    _active: ClassVar["Script | None"] = None

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path)
        self.module = ModuleType(f"postrisk_model_{path.name.partition('.')[0]}")
        self.module.__file__ = str(path.absolute())
        self._folder = str(path.parent.absolute())
        self._hidden = {self.module.__name__: self.module}  # pickle, dataclasses and Numba look it up
        self._names = {self.module.__name__}
        self._activate()
        before = set(sys.modules)
        setting = sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        try:
            with warnings_blocked():
                exec(compile(text, self.module.__file__, "exec", dont_inherit=True), self.module.__dict__)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{describe(error, f'{path}: ')}\nThis happened on importing {path.name}."
            ) from None
        finally:
            sys.dont_write_bytecode = setting
            self.files = _files_beside(path, set(sys.modules) - before)
            tops = {file.relative_to(path.parent).parts[0].partition(".")[0] for file in self.files}
            self._names |= tops - before

    def bound(self, function: Function) -> Function:
        """Return one of the script's functions, made to see its own neighbours."""

        @functools.wraps(function, updated=())
        def call(*arguments: Any) -> Any:
            if Script._active is not self:
                self._activate()
            return function(*arguments)

        return call

    def _activate(self) -> None:
        if other := Script._active:
            names = [name for name in sys.modules if name.partition(".")[0] in other._names]
            other._hidden = {name: sys.modules.pop(name) for name in names}
            with contextlib.suppress(ValueError):
                sys.path.remove(other._folder)
        sys.modules.update(self._hidden)
        sys.path.insert(0, self._folder)
        sys.path_importer_cache.pop(self._folder, None)
        Script._active = self


def _files_beside(path: Path, imported: set[str]) -> list[Path]:
    """Return the file, then those beside it that are imported, now or by a statement yet to run."""
    files = {path}
    waiting = [*imported, *_imports(path)]
    while waiting:
        top = path.parent / waiting.pop().partition(".")[0]
        candidates = [*path.parent.glob(f"{top.name}.*.so"), top.with_suffix(".so"), top.with_suffix(".py")]
        if top.is_dir() and not _installed(top):
            candidates += [*top.rglob("*.py"), *top.rglob("*.so")]
        for file in candidates:
            if file not in files and file.is_file():
                files.add(file)
                waiting += _imports(file)
    return [path, *sorted(files - {path})]


def _installed(folder: Path) -> bool:
    """Whether `import` would pass over this folder for a package of the same name elsewhere."""
    spec = importlib.machinery.PathFinder.find_spec(folder.name)
    return spec is None or str(folder.absolute()) not in (spec.submodule_search_locations or ())


def _imports(path: Path) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError, InputError):
        for node in ast.walk(ast.parse(read_text(path))) if path.suffix == ".py" else ():
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module
