"""Covariances of parameters or observations, from a matrix file or an uncertainty (.unc) file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest.matrices import Matrix, Sparse, read_matrix
from postrisk_mpi.formats.pest.names import folded
from postrisk_mpi.formats.pest.sections import MAX_BYTES, ControlFile, Line, filled_lines, number_or_nan
from postrisk_mpi.formats.text import read_text

_ROUNDING = 1e-4  # in a correlation, from the few digits of a text file
_MATRIX_KEYS = ("file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file")


def read_covariance(
    path: Path, control: ControlFile, names: Sequence[str], what: str, read: list[Path]
) -> tuple[Floats, Sparse]:
    """Return the deviations of `names` and their correlation matrix. Other names in the file are left out.

    `what` says what a name is, for messages. The files that it reads are added to `read`.
    """
    from scipy import sparse

    read.append(path)
    is_uncertainty = path.suffix.lower() == ".unc"
    matrix = _Uncertainty(path, control, names, read).matrix() if is_uncertainty else read_matrix(path)
    rows = matrix.places(names, matrix.rows, what)
    covariance = matrix.values[rows][:, matrix.places(names, matrix.columns, what)]
    variances = covariance.diagonal()
    for at in np.flatnonzero(~(variances > 0.0) | np.isinf(variances)).tolist():
        raise InputError(f"{path}: the variance of {names[at]} is {variances[at]:g}. It must be above zero.")
    scaling = sparse.dia_array((variances[None] ** -0.5, [0]), shape=covariance.shape)
    correlation = (scaling @ covariance @ scaling).tocsr()
    if not abs(correlation - correlation.T).max() <= _ROUNDING:
        raise InputError(f"{path}: the matrix is not symmetric, so it is no covariance. Check the file.")
    return np.sqrt(variances), (correlation + correlation.T) / 2.0


def _ends_block(line: Line) -> bool:
    """A parameter may be called end."""
    return line.text.lower().split()[0] == "end" and not any(map(is_number, line.words[1:2]))


@dataclass
class _Uncertainty:
    """Blocks from START to END, of standard deviations or of a covariance matrix in a further file."""

    path: Path
    control: ControlFile
    names: Sequence[str]
    read: list[Path]

    def error(self, line: Line, message: str) -> InputError:
        return InputError(f"{self.path}, line {line.number}: {message}")

    def matrix(self) -> Matrix:
        from scipy import sparse

        parts = [
            self._deviations(lines) if kind == "standard_deviation" else self._covariance(start, lines)
            for kind, start, lines in self._blocks()
        ]
        if not (names := [name for listed, _ in parts for name in listed]):
            raise InputError(f"{self.path} lists nothing. Add a block from START STANDARD_DEVIATION to END.")
        values = sparse.block_diag([block for _, block in parts])
        return Matrix(self.path, names, names, sparse.csr_array(values))

    def _blocks(self) -> Iterator[tuple[str, Line, list[Line]]]:
        """Yield each block's kind, the line that starts it, and the lines within."""
        lines = iter(filled_lines(read_text(self.path, MAX_BYTES).split("\n")))
        for start in lines:
            word, kind, *_ = (*start.text.lower().split(), "")
            if word != "start":
                continue  # PEST++ and pyEMU allow any text between the blocks
            if kind not in ("standard_deviation", "covariance_matrix"):
                raise self.error(start, "begin a block with START STANDARD_DEVIATION or COVARIANCE_MATRIX.")
            inner = []
            while (line := next(lines, None)) and not _ends_block(line):
                if len(line.words) < 2 or any(map(is_number, line.words[2:3])):  # a remark may follow
                    raise self.error(line, "give a name and a value, or end the block.")
                inner.append(line)
            if line is None:
                raise self.error(start, f"the block has no end. Add END {kind.upper()}.")
            yield kind, start, inner

    def _positive(self, line: Line) -> float:
        if (number := number_or_nan(line.words[1])) >= 0.0:
            return number
        raise self.error(line, f"{line.words[1][:40]!r} must be a number above zero.")

    def _deviations(self, lines: list[Line]) -> tuple[list[str], Sparse]:
        from scipy import sparse

        multiplier = 1.0
        if lines and folded(lines[0].words[0]) == "std_multiplier":
            multiplier = self._positive(lines[0])
            lines = lines[1:]
        names = [folded(line.words[0]) for line in lines]
        if "std_multiplier" in names:
            raise self.error(
                lines[names.index("std_multiplier")],
                "it is unclear whether this multiplies the lines above. Put it first in a block.",
            )
        deviations = multiplier * np.array([list(map(self._positive, lines))])
        return names, sparse.dia_array((np.square(deviations), [0]), shape=(len(names),) * 2)

    def _file(self, line: Line) -> Path:
        """PEST++ looks from the control file's folder, and pyEMU from this file's."""
        for path in (self.control.place_of(line.words[1]), resolve(self.path.parent, line.words[1])):
            if path.is_file():
                self.read.append(path)
                return path
        raise self.error(line, f"there is no file {path}. Check its name and its folder.")

    def _covariance(self, start: Line, lines: list[Line]) -> tuple[list[str], Sparse]:
        keys = {line.words[0].lower(): line for line in lines}
        for key in set(keys) - set(_MATRIX_KEYS):
            raise self.error(keys[key], f"unknown keyword. Use {', '.join(_MATRIX_KEYS)}.")
        if "file" not in keys or ("first_parameter" in keys) != ("last_parameter" in keys):
            raise self.error(start, "give a file, and both first_parameter and last_parameter or neither.")
        matrix = read_matrix(self._file(keys["file"]))
        names = matrix.rows
        if "parameter_list_file" in keys:
            names = list(map(folded, read_text(self._file(keys["parameter_list_file"])).split()))
        elif "first_parameter" in keys:
            first, last = (self._place(keys[key]) for key in ("first_parameter", "last_parameter"))
            names = list(self.names[first : last + 1])
        if matrix.values.shape != (len(names),) * 2 or (names is matrix.rows and names != matrix.columns):
            size = " x ".join(map(str, matrix.values.shape))
            raise self.error(
                start, f"the {size} matrix must have one row and column for each of {len(names)}."
            )
        multiplier = self._positive(keys["variance_multiplier"]) if "variance_multiplier" in keys else 1.0
        return names, multiplier * matrix.values

    def _place(self, line: Line) -> int:
        if (name := folded(line.words[1])) not in self.names:
            raise self.error(line, f"{name} is no adjustable parameter. Check its name.")
        return self.names.index(name)
