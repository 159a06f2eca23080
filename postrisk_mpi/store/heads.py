"""heads.nc: the head in every cell under the posterior and the hazard, which `postrisk heads` computes."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.store import files
from postrisk_mpi.store.definitions import Group, put
from postrisk_mpi.store.grids import attributes, axes, get_grid, put_grid
from postrisk_mpi.store.netcdf import opened, writing
from postrisk_mpi.store.results import Results

VERSION = 1
_ENSEMBLES = ("posterior", "hazard")


@dataclass(frozen=True)
class Moments:
    mean: Floats  # flat
    std: Floats
    effective: float  # the number of independent particles that they are worth


@dataclass(frozen=True)
class Heads:
    grid: Grid  # of the whole model
    posterior: Moments  # NaN in cells that are dry or inactive
    hazard: Moments
    error: float  # of a measured head
    time: float  # that of the latest observation; +inf for the end of the run


def _digest(results: Results) -> str:
    """Return a digest of the particles, which change when a run is extended or asked another question."""
    means = (ensemble.mean.tobytes() for ensemble in (results.posterior, results.hazard) if ensemble)
    return hashlib.sha256(b"".join(means)).hexdigest()


def write_heads(path: Path, heads: Heads, results: Results) -> None:
    field = NamedField("", heads.grid)
    with files.replacing(path) as target, writing(target, "w", 40 * heads.grid.size) as root:
        root.setncatts({"format_version": VERSION, "particles": _digest(results), "error": heads.error})
        root.setncatts({"time": heads.time, "Conventions": "CF-1.11"})
        put_grid(root, field)
        for name, moments in zip(_ENSEMBLES, (heads.posterior, heads.hazard), strict=True):
            root.setncattr(f"{name}_effective", moments.effective)
            for key, values in (("mean", moments.mean), ("std", moments.std)):
                label = Label(f"{name} {key} of the head", heads.grid.units)
                put(root, f"{name}_{key}", axes(field), field.of(values), label, **attributes(field))


def _get_moments(root: Group, name: str) -> Moments:
    mean, std = (root[f"{name}_{key}"][...].ravel() for key in ("mean", "std"))
    return Moments(mean, std, float(root.getncattr(f"{name}_effective")))


def read_heads(path: Path, results: Results) -> Heads | None:
    """Return the heads; None if there are none, or if they are of other particles."""
    if not path.is_file():
        return None
    with opened(path, "Give `postrisk heads` again, or delete the file.") as root:
        if root.particles != _digest(results) or (grid := get_grid(root, "")) is None:
            return None
        posterior, hazard = (_get_moments(root, name) for name in _ENSEMBLES)
        return Heads(grid, posterior, hazard, float(root.error), float(getattr(root, "time", math.inf)))
