"""How every panel is set up, labelled and turned into a PNG.

Matplotlib's mathematics is switched off, so a dollar sign in a name is a dollar sign. Its own tick labels
for logarithmic axes need that, and are replaced here. The user's matplotlibrc has no say.
"""

import contextlib
import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator

import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import words
from postrisk_mpi.report.parts import Panel

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
PRIOR, POSTERIOR, HAZARD, INK = "#777777", "#0072b2", "#d55e00", "#222222"
WIDTH = 3.7  # inches
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Droid Sans Fallback", "Arial Unicode MS")
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#e8e8e8",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "legend.handlelength": 1.5,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "savefig.dpi": 200,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Panels are drawn within this."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _OTHER_SCRIPTS if name in installed)]
    with matplotlib.style.context(["default", {**_STYLE, "font.family": fonts}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the name in full
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def start(title: str, height: float = 2.8, width: float = WIDTH) -> Axes:
    """Return the axes of a new panel. Its size is in inches."""
    figure = Figure((width, height), layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.add_subplot()
    axes.set_title(title)
    return axes


def finish(axes: Axes, name: str, legend_columns: int = 3) -> Panel:
    """Render the panel. Whatever was drawn with a label goes into a legend below it."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    handles, labels = axes.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        figure.legend(unique.values(), unique.keys(), loc="outside lower center", ncols=legend_columns)
    # The layout can leave the labels of a tall map outside the figure.
    tall_map = axes.get_aspect() == 1.0 and figure.get_figheight() > figure.get_figwidth()
    png = io.BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None}, bbox_inches="tight" if tall_map else None)
    return Panel(name, axes.get_title("left"), png.getvalue())


def finite(values: ArrayLike) -> Floats:
    values = np.ravel(values)
    return values[np.isfinite(values)]


def wants_log(values: ArrayLike) -> bool:
    known = finite(values)
    return bool(known.size and known.min() > 0.0 and known.max() > 15.0 * known.min())


def _log_tick(value: float, plain: bool) -> str:
    if not 0.0 < value < math.inf:  # a tick beyond the axis, which has overflowed
        return ""
    power = math.log10(value)
    if plain:
        return words.number(value, 3)
    if abs(power - round(power)) > 1e-6:
        return f"{value / 10 ** math.floor(power):.0f}{words.TIMES}{words.power_of_ten(math.floor(power))}"
    return words.power_of_ten(round(power)) if round(power) else "1"


def name_axis(axis: Axis, label: Label, log: bool = False, letters: int = 36) -> None:
    """Give an axis its name, units and ticks, once its data are drawn and its limits set."""
    power = 0
    if log:
        axis.axes.set(**{f"{'x' if axis is axis.axes.xaxis else 'y'}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    if log and high > 4.0 * low:
        plain = low > 1e-3 and high < 1e5
        steps = (1.0,) if high > 150.0 * low else (1.0, 2.0, 5.0) if plain else (1.0, 3.0)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=8))
        axis.set_major_formatter(lambda value, _: _log_tick(value, plain))
    else:
        largest = max(abs(low), abs(high))
        power = 0 if 1e-2 <= largest < 1e8 or largest == 0.0 else math.floor(math.log10(largest))
        across = axis is axis.axes.xaxis and largest > 1e3  # long numbers, side by side
        intervals = 3 if largest > 1e5 else 4 if across else 6
        axis.set_major_locator(ticker.MaxNLocator(intervals, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(
            lambda value, _: words.number(round(value / 10.0**power, 12), 9).replace("-", "\N{MINUS SIGN}")
        )
    axis.set_minor_formatter(ticker.NullFormatter())
    text = words.heading(Label(words.short(label.name, 70), words.short(label.units)), power)
    text = re.sub(r"\([^()]{,20}\)", lambda part: part[0].replace(" ", "\N{NO-BREAK SPACE}"), text)
    axis.set_label_text(textwrap.fill(text, letters))


def count_axis(axis: Axis, name: str) -> None:
    axis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    axis.set_label_text(name)
