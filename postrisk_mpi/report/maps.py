"""Drawing on a grid: its cells where they lie on the map, and the marked places.

A field is shown as maps, one for each layer. A grid of one row or one column with several layers is shown as
a section, and one that extends along a single axis as a profile. An unstructured grid is always a map.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.models.base import Label, Marker
from postrisk_mpi.report import canvas, words
from postrisk_mpi.report.parts import Panel

_MOST_NAMES = 10
_SYMBOLS = {  # name, shape, colour; in the order of drawing
    "boundary": ("head boundary", "s", "#555555"),
    "drain": ("drain", "D", "#9be564"),
    "river": ("river", "o", "#00c8ff"),
    "well": ("well", "v", "#56d4ff"),
    "receptor": ("place of the hazard", "s", "#ff3fa4"),
    "observation": ("observation", "o", "white"),
}
_LINES = ("boundary", "drain", "river")  # rows of cells, drawn small


def edges(centres: Floats) -> Floats:
    """Return the cells' edges. On an uneven grid they are exact if the first lies at 0."""
    if len(centres) == 1:
        return centres[0] + np.array([-1.0, 1.0]) * (abs(centres[0]) or 0.5)
    if centres[0] > centres[-1]:
        return edges(centres[::-1])[::-1]
    gaps = np.diff(centres)
    signs = (-1.0) ** np.arange(len(centres))
    exact = np.concatenate([[0.0], 2.0 * signs * np.cumsum(signs * centres)])
    if not np.allclose(gaps, gaps[0]) and (np.diff(exact) > 0.0).all():
        return exact
    return np.concatenate([centres[:1] - gaps[0] / 2, centres[1:] - gaps / 2, centres[-1:] + gaps[-1] / 2])


def scale(fields: Sequence[Floats], from_zero: bool = False) -> Normalize:
    """Return one colour scale for several fields."""
    values = np.concatenate([np.empty(0), *(canvas.finite(field) for field in fields)])
    low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
    low = 0.0 if from_zero else low
    return Normalize(low, high) if high > low else Normalize(low if from_zero else low - 0.5, low + 0.5)


def about_zero(fields: Sequence[Floats]) -> Normalize:
    """Return one colour scale for several fields of changes, with no change in its middle."""
    reach = scale([np.abs(field) for field in fields], from_zero=True).vmax or 1.0
    return Normalize(-reach, reach)


def colour_bar(axes: Axes, drawn: ScalarMappable, label: Label, below: bool = False) -> None:
    if below:
        bar = axes.figure.colorbar(drawn, ax=axes, location="bottom", shrink=0.85, aspect=30, pad=0.05)
    else:
        bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0.0, 0.045, 1.0)))
    bar.ax.grid(False)
    axis = bar.ax.xaxis if below else bar.ax.yaxis
    canvas.name_axis(axis, label, isinstance(drawn.norm, LogNorm), 44 if below else 30)


def _polygons(
    axes: Axes, grid: UnstructuredGrid, values: Floats, colours: str, norm: Normalize, alpha: float
) -> ScalarMappable:
    """Draw the cells as polygons. Where they lie over each other, those of the upper layer are seen."""
    faces = np.flatnonzero(np.isfinite(values))
    if grid.face_layers is not None:
        faces = faces[np.argsort(-grid.face_layers[faces], kind="stable")]
    outlines = np.stack(grid.to_map(*np.moveaxis(grid.outlines()[faces], -1, 0)), axis=-1)
    cells = PolyCollection(
        list(outlines), array=values[faces], cmap=colours, norm=norm, alpha=alpha, lw=0, antialiased=False
    )
    axes.add_collection(cells)
    x, y = grid.to_map(*grid.vertices.T)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return cells


@dataclass(frozen=True)
class View:
    """A grid as it is drawn: as a map, a section or a profile."""

    grid: Grid
    markers: Sequence[Marker]
    in_time: bool = False  # the grid's one axis is the model's time

    @property
    def _shape(self) -> tuple[int, ...]:
        return (1, 1, *self.grid.shape)[-3:]

    @property
    def _centres(self) -> tuple[Floats, ...]:
        assert isinstance(self.grid, StructuredGrid)
        return self.grid.centres

    @property
    def is_map(self) -> bool:
        return isinstance(self.grid, UnstructuredGrid) or min(self._shape[1:]) > 1

    @property
    def is_profile(self) -> bool:
        return not self.is_map and sum(length > 1 for length in self._shape) <= 1

    @property
    def _axis(self) -> int:
        """The one that a profile or a section runs along, counted from the end."""
        return -1 if self._shape[2] > 1 or self.grid.size == 1 else -2 if self._shape[1] > 1 else -3

    @property
    def along(self) -> Floats:
        return self._centres[self._axis]

    def _length(self, name: str) -> Label:
        return words.measured(Label(name, self.grid.map_units if self.is_map else self.grid.units))

    def _mesh(self, corners: bool) -> tuple[Floats, Floats]:
        if isinstance(self.grid, UnstructuredGrid):
            x, y = self.grid.vertices.T if corners else self.grid.face_centres()
            return self.grid.to_map(x, y)
        y, x = (edges(centres) if corners else centres for centres in self._centres[-2:])
        return self.grid.to_map(*np.meshgrid(x, y))

    def start(self, title: str, extra: float = 0.0) -> Axes:
        """Return a panel of the map's shape, and `extra` inches higher."""
        if not self.is_map:
            return canvas.start(title, 2.8 + extra)
        x, y = self._mesh(corners=True)
        shape = float(np.ptp(y) / np.ptp(x))
        axes = canvas.start(title, 1.0 + extra + 2.3 * min(max(shape, 0.6), 1.6))
        axes.set_aspect("equal" if 0.25 < shape < 4.0 else "auto")
        return axes

    def paint(
        self, axes: Axes, values: Floats, colours: str, norm: Normalize, alpha: float = 1.0
    ) -> ScalarMappable:
        """Colour a map's (row, column) or a section's (layer, cell)."""
        axes.grid(False)
        axes.spines[:].set_visible(True)
        if isinstance(self.grid, UnstructuredGrid):
            return _polygons(axes, self.grid, values.ravel(), colours, norm, alpha)
        if self.is_map:
            x, y = self._mesh(corners=True)
        else:
            x, y = edges(self.along), np.linspace(-0.5, len(values) - 0.5, len(values) + 1)
            axes.set_ylim(y[-1], y[0])
        return axes.pcolormesh(x, y, np.ma.masked_invalid(values), cmap=colours, norm=norm, alpha=alpha)

    def outline(self, axes: Axes, values: Floats, level: float, colour: str) -> None:
        values = np.nan_to_num(values)
        # Cells of several layers or models may lie over each other, so polygons get no contour.
        if values.min() < level < values.max() and isinstance(self.grid, StructuredGrid):
            axes.contour(*self._mesh(corners=False), values, [level], colors=colour, linewidths=1.0)

    def frame(self, axes: Axes, names: bool = True, layers: bool = False) -> None:
        """Add the markers and the axes' names. `layers` is for a section."""
        if self.is_map:
            placed = self.grid.rotation != 0.0 or any(self.grid.origin)
            canvas.name_axis(axes.xaxis, self._length("easting" if placed else "x"))
            canvas.name_axis(axes.yaxis, self._length("northing" if placed else "y"))
        else:
            canvas.name_axis(axes.xaxis, self._length("time" if self.in_time else "zyx"[self._axis]))
        if layers and not self.is_map:
            numbers = self.grid.layer_numbers
            ticks = range(0, len(numbers), 1 + len(numbers) // 10)
            axes.set_yticks(ticks, [str(numbers[tick]) for tick in ticks])
            axes.set_ylabel("layer")
        if self._axis != -3 and not self.in_time:
            self._mark(axes, names)

    def panel(
        self, name: str, title: str, values: Floats, colours: str, norm: Normalize, label: Label
    ) -> Panel:
        """Return a whole map or section of these values, with its colour bar and markers."""
        axes = self.start(title)
        colour_bar(axes, self.paint(axes, values, colours, norm), label)
        self.frame(axes, layers=True)
        return canvas.finish(axes, name)

    def _mark(self, axes: Axes, names: bool) -> None:
        axes.autoscale(False)
        named = [marker for marker in self.markers if marker.name and marker.kind != "receptor"]
        for kind, (label, shape, colour) in _SYMBOLS.items():
            markers = [marker for marker in self.markers if marker.kind == kind]
            if not markers:
                continue
            x, y = np.array([(marker.x, marker.y) for marker in markers]).T
            if self.is_map:
                (x, y) = self.grid.to_map(x, y)
                transform = axes.transData
            else:
                x, y = x if self._axis == -1 else y, np.full(len(x), 0.97 if kind == "well" else 0.03)
                transform = axes.get_xaxis_transform()  # type: ignore[assignment]
            small = len(markers) >= 40 or kind in _LINES
            axes.scatter(
                x, y, 7 if small else 42 if kind == "well" else 22, colour, marker=shape,
                edgecolors="black", linewidths=0.3 if small else 0.6, label=label,
                transform=transform, zorder=5, clip_on=False,
            )  # fmt: skip
            if names and self.is_map and len(named) <= _MOST_NAMES and markers[0] in named:
                nests: dict[tuple[float, float], list[str]] = {}  # screens at several depths of one borehole
                for marker, east, north in zip(markers, x, y, strict=True):
                    nests.setdefault((east, north), []).append(words.short(marker.name, 14))
                for place, (first, *others) in nests.items():
                    name = f"{first} +{len(others)}" if others else first
                    axes.annotate(
                        name, place, (0, 5 if kind != "well" else -11),
                        textcoords="offset points", ha="center", fontsize=7, in_layout=False,
                        path_effects=[withStroke(linewidth=2, foreground="white")],
                    )  # fmt: skip
