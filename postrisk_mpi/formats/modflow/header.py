"""The place on the map and the start date of a model for MODFLOW-2005 or NWT, and any model's map projection.

These are no part of the older programs' input. FloPy and ModelMuse leave them in comments, and USGS model
archives have a file `usgs.model.reference`.
"""

import contextlib
import math
import re
from collections.abc import Iterable
from pathlib import Path

from postrisk_mpi.formats.modflow.fortran import number

_REAL = r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
# FloPy writes this date into every model that was given none.
_NO_DATE = re.compile(r"(0?1[-/]0?1[-/]1970|1970-01-01)([ T]0?0:00(:00)?)?|None")
_CRS = re.compile(
    r"^#.*\b(?:crs|proj4_str):\s*([^;\r\n]+)|^[ \t]*CRS[ \t]+([^#\r\n]+)", re.IGNORECASE | re.MULTILINE
)
_HEAD_BYTES = 8000  # of a file, in which its comments and options stand


def read_crs(contents: Iterable[bytes]) -> str:
    """From FloPy's comment or MODFLOW 6's option CRS, in any of a model's files; "" if there is none."""
    for content in contents:
        for match in _CRS.finditer(content[:_HEAD_BYTES].decode("latin-1")):
            if (text := (match[1] or match[2]).strip().strip("'\"")) not in ("", "None"):
                return f"EPSG:{text}" if text.isdigit() else text
    return ""


def read_position(comments: str, height: float) -> tuple[tuple[float, float], float, float]:
    """The lower left corner on the map, the rotation, and the map's length of one unit of the model."""

    def after(label: str, default: float) -> float:
        match = re.search(label + _REAL, comments)
        return number(match[1]) if match else default

    with contextlib.suppress(ValueError):
        rotation = after(r"(?:rotation:|Grid angle \(in degrees counterclockwise\):)", 0.0)
        scale = after("length_multiplier:", 1.0)
        scale = scale if 0 < scale < math.inf else 1.0
        for pattern in (rf"xll:{_REAL}[;,\s]+yll:{_REAL}", rf"Lower left corner: \({_REAL},{_REAL}\)"):
            if corner := re.search(pattern, comments):
                return (number(corner[1]), number(corner[2])), rotation, scale
        if corner := re.search(rf"xul:{_REAL}[;,\s]+yul:{_REAL}", comments):
            sin, cos = math.sin(math.radians(rotation)), math.cos(math.radians(rotation))
            side = height * scale
            return (number(corner[1]) + side * sin, number(corner[2]) - side * cos), rotation, scale
    return (0.0, 0.0), 0.0, 1.0


def read_start(comments: str, reference: Path | None) -> str:
    """The start date as it is written, with any time of day; "" if there is none."""
    texts = re.findall(r"start_datetime:([^;\n]*)", comments)
    with contextlib.suppress(OSError):
        archive = reference.read_text("latin-1") if reference else ""
        if date := re.search(r"(?im)^\s*start_date\s+([^\s#]+)", archive):
            time = re.search(r"(?im)^\s*start_time\s+(\d+:[\d:]+)", archive)
            texts.append(f"{date[1]} {time[1]}" if time else date[1])
    return next((text for text in map(str.strip, texts) if text and not _NO_DATE.fullmatch(text)), "")
