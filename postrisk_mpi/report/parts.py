"""What a report is made of: sections of paragraphs, figures and tables.

All text here is plain. Each medium escapes it in its own way, at the moment of writing.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Cell = str | float | None


@dataclass(frozen=True)
class Panel:
    """One plot, and one file. Panels are small so that a narrow screen can stack them."""

    name: str  # of the file, without its ending
    title: str
    png: bytes


@dataclass(frozen=True)
class Gallery:
    """Panels under one caption."""

    panels: Sequence[Panel]
    caption: str
    across: int | None = None  # panels in a row, where that has a meaning


@dataclass(frozen=True)
class PageTable:
    """A table in the page."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    text_columns: int = 1  # the first ones; the others hold numbers


@dataclass(frozen=True)
class Export:
    """A table in a CSV file, at full precision."""

    name: str  # of the file, without its ending
    header: Sequence[str]
    rows: Iterable[Sequence[Cell]]

    @staticmethod
    def of_columns(name: str, columns: Mapping[str, ArrayLike]) -> "Export":
        cells = (np.asarray(column, object).tolist() for column in columns.values())
        return Export(name, list(columns), list(zip(*cells, strict=True)))


Part = str | Gallery | PageTable | Export


@dataclass(frozen=True)
class PageSection:
    title: str
    parts: Sequence[Part]
    in_appendix: bool = False


@dataclass(frozen=True)
class Statement:
    """A sentence of the answer. `figure` stands out between `before` and a full stop."""

    before: str
    figure: str
    details: str = ""


@dataclass(frozen=True)
class Verdict:
    grade: Literal["good", "doubtful", "bad"]
    headline: str
    reason: str


@dataclass(frozen=True)
class Opening:
    """What a reader must see, even if they read nothing else."""

    unfinished: str | None
    statements: Sequence[Statement]
    warnings: Sequence[str]
    scope: str


@dataclass(frozen=True)
class Advice:
    """The main finding of each section that advises, by the section's title."""

    title: str
    findings: Mapping[str, str]


@dataclass(frozen=True)
class FirstPage:
    """It stands alone: what was asked, how likely it is, how sure that is, and on what assumptions."""

    question: str
    answer: Opening
    verdict: Verdict
    picture: Gallery | None
    assumptions: Sequence[str]
    other_forecasts: Sequence[str]
    advice: Advice | None
