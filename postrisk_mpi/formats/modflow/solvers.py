"""Whether the solvers of MT3D converged, where the program itself does not say.

MT3D stops when GCG fails, but it looks only at the last species, and not at all in the last transport step
of a flow step. Under steady-state transport that is every step. What it prints about each iteration shows
these failures too. The stream solver of SFT never stops the program, and reports only when asked to.
"""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.formats.modflow.bundle import Edit
from postrisk_mpi.formats.modflow.fortran import Lines, number_or_nan, word_spans, words

_STEP = b"Transport Step:"
_STREAM_VERDICT = re.compile(rb"xMD (CONVERGED IN|DID NOT CONVERGE)")
_PRINTED_DIGITS = 1 + 1e-3  # a change is printed with four digits


@dataclass(frozen=True)
class Gcg:
    """The limits of the GCG package: MXITER, ITER1 and CCLOSE."""

    outer: int
    inner: int
    tolerance: float

    @staticmethod
    def read(source: Lines) -> "Gcg":
        source.skip_comments()
        outer, inner = source.free(4, "MXITER, ITER1, ISOLVE and NCRS")[:2]
        return Gcg(int(outer), int(inner), float(source.free(2, "ACCL and CCLOSE")[1]))

    def last_chance(self) -> re.Pattern[bytes]:
        """The line of the last iteration that can still converge. Its group is the largest change.

        With one outer iteration, that is the last inner one. With more, a step has converged only if an outer
        iteration needs a single inner one.
        """
        counts = (1, self.inner) if self.outer == 1 else (self.outer, 1)
        label = b"Outer Iter.%b  Inner Iter.%b:" % tuple(b"%3d" % n if n < 1000 else b"***" for n in counts)
        pattern = re.escape(label) + rb" +Max\. DC = *(\S+) "
        if max(counts) >= 1000:  # all counts from 1,000 on are stars, so take the last such line of the step
            pattern += rb"(?![^\n]*\n(?: *Outer [^\n]*\n)*? *%b)" % re.escape(label)
        return re.compile(pattern)


class GcgLog:
    """What MT3D prints while it runs, read as it grows."""

    def __init__(self, path: Path, gcg: Gcg) -> None:
        self.path = path
        self._last_chance = gcg.last_chance()
        self._tolerance = gcg.tolerance * _PRINTED_DIGITS
        self._offset = 0  # of the first step that is not yet judged
        self._converged = 0
        self._failed = False

    def converged_steps(self) -> int:
        """How many steps, from the first on, are known to have converged."""
        self._read(finished=False)
        return self._converged

    def failed(self) -> bool:
        """Whether any step of a finished run did not converge."""
        self._read(finished=True)
        return self._failed

    def _read(self, finished: bool) -> None:
        """Judge the steps whose lines are complete: all but the last, unless the run is `finished`."""
        with contextlib.suppress(FileNotFoundError), open(self.path, "rb") as file:
            file.seek(self._offset)
            text = b""
            while not self._failed and (block := file.read(1 << 20)):
                text += block
                text = text[self._judge(text[: max(text.rfind(_STEP), 0)]) :]
            if finished and not self._failed:
                self._judge(text)

    def _judge(self, text: bytes) -> int:
        end = len(text)
        for match in self._last_chance.finditer(text):
            if not number_or_nan(match[1].decode("latin-1")) <= self._tolerance:
                self._failed = True
                end = max(text.rfind(_STEP, 0, match.start()), 0)
                break
        self._converged += text.count(_STEP, 0, end)
        self._offset += len(text)
        return len(text)


def stream_verdicts(source: Lines) -> Edit | None:
    """The change to SFT that makes it report on its solver (IPRTXMD).

    None if MXITERSF is 1: convergence is judged between two passes, so the user has asked for no judgement.
    """
    source.heading("item 1 of SFT")
    line = source.line("item 2 of SFT")
    spans = word_spans(line)
    if len(spans) < 7 or source.whole(words(line)[4], "MXITERSF") <= 1:
        return None
    start, end = spans[6]
    return Edit(source.name, source.at - 1, source.at, (line[:start] + "1".rjust(end - start) + line[end:],))


def streams_converged(listing: Path) -> bool:
    """SFT is solved in every outer iteration of GCG. Only the last of each step is kept, and so counts."""
    verdict = None
    with open(listing, "rb") as file:
        for line in file:
            if match := _STREAM_VERDICT.match(line):
                verdict = match[1]
            elif verdict == b"DID NOT CONVERGE" and b"CALLS TO GCG" in line:
                return False
    return True
