"""results.nc as a whole: one CF netCDF file that needs neither the case nor the checkpoints to be read."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Label
from postrisk_mpi.parallel.launch import without_hdf5_locks
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store import file_system, files
from postrisk_mpi.store.definitions import Group, get, put
from postrisk_mpi.store.ensemble_writing import Moments, portions, write_portions
from postrisk_mpi.store.ensembles import define_ensemble, draws_that_fit, get_ensemble, put_moments
from postrisk_mpi.store.grids import attributes, axes
from postrisk_mpi.store.results import Chain, Findings, Realisations, Results, Setting
from postrisk_mpi.store.variables import (
    get_findings,
    get_parameters,
    get_setting,
    put_findings,
    put_parameters,
    put_setting,
)

VERSION = 1
_WRITE_AGAIN = "Give the run's command again: that writes it anew from the checkpoints."
_ATTRIBUTES = {
    "Conventions": "CF-1.11",
    "title": "Posterior probability of a groundwater hazard",
    "history": "written by postrisk",
    "format_version": VERSION,
}


def _put_realisations(root: Group, realisations: Realisations, setting: Setting) -> None:
    along = ("realisation",)
    put(root, "realisation", along, np.arange(len(realisations.quantity)) + 1, "hazard realisation")
    put(root, "realisation_quantity", along, realisations.quantity, setting.description.quantity)
    text = "{} in a realisation"
    put_parameters(root, "realisation_parameters", text, setting, realisations.parameters, along)
    if realisations.plumes is not None:
        label = Label("concentration in the model's units, at the moment that sets the quantity")
        plumes = realisations.plumes
        field = setting.field_like(realisations.plumes)
        dimensions, more = (axes(field)[-2:], attributes(field)) if field else (("row", "column"), {})
        if dimensions[-1] == "face":
            dimensions, plumes = dimensions[-1:], plumes[:, 0]
        put(root, "plume", (*along, *dimensions), plumes, label, **more)


def _get_realisations(root: Group) -> Realisations | None:
    if "realisation" not in root.variables:
        return None
    quantity = root["realisation_quantity"][...]
    plumes = get(root, "plume")
    plumes = plumes[:, None] if plumes is not None and plumes.ndim == 2 else plumes
    return Realisations(get_parameters(root, "realisation_parameters", len(quantity)), quantity, plumes)


def _netcdf4() -> Any:
    without_hdf5_locks()
    import netCDF4

    return netCDF4


@contextlib.contextmanager
def writing(target: Path, mode: str, size: int) -> Iterator[Group]:
    """Open a file to write. If that fails, the error says whether `size` bytes would have fitted."""
    try:
        with _netcdf4().Dataset(target, mode) as root:
            yield root
    except (OSError, RuntimeError) as error:  # netCDF calls any fault "HDF error" or "Permission denied"
        file_system.probe_space(target, size)
        raise OSError(None, f"netCDF failed ({error})") from error


def _offsets(target: Path, variables: dict[str, dict[str, str]]) -> dict[str, dict[str, int]]:
    """Return the byte at which each of these variables begins, which only HDF5 can tell."""
    import h5py

    try:
        with h5py.File(target, "r", locking=False) as file:
            return {
                ensemble: {name: int(file[place].id.get_offset()) for name, place in places.items()}
                for ensemble, places in variables.items()
            }
    except (KeyError, RuntimeError) as error:
        raise OSError(None, f"HDF5 failed ({error})") from error


def write_netcdf(
    path: Path,
    setting: Setting,
    findings: Findings | None,
    posterior: Sequence[Chain] = (),
    hazard: Sequence[Chain] = (),
    realisations: Realisations | None = None,
    team: Team | None = None,
    most_bytes: float = math.inf,
    stop: Callable[[], bool] = lambda: False,
) -> None:
    """Collective, though only rank 0 needs the findings and realisations. `most_bytes` is for each ensemble.

    Raises Abandoned, and changes nothing, if `stop` says so between two blocks of particles.
    """
    team = team or Team.alone()
    particle_bytes = setting.prior_mean.nbytes
    ensembles = {name: chains for name, chains in (("posterior", posterior), ("hazard", hazard)) if chains}
    draws = {name: draws_that_fit(chains, setting, most_bytes) for name, chains in ensembles.items()}
    every = [part for name in draws for part in portions(name, ensembles[name], draws[name], particle_bytes)]
    width = particle_bytes + 8 * (len(setting.observed.names) + 2 if setting.observed else 2)
    size = width * (sum(len(portion.numbers) for portion in every) + 20) + 100_000
    size += 200 * len(findings.history.repeat) if findings else 0
    target = team.once(lambda: files.beside(path))
    tries = itertools.count()

    def define() -> tuple[dict[str, dict[str, int]], int]:
        """Returns the places of the particles, and how many ranks write them: after an error, one."""
        assert findings is not None
        file_system.probe_space(target, size)
        several = next(tries) == 0 and team.size > 1 and file_system.takes_several_writers(target)
        with writing(target, "w", size) as root:
            root.setncatts(_ATTRIBUTES)
            put_setting(root, setting)
            put_findings(root, findings, setting.description.quantity)
            places = {
                name: define_ensemble(root, name, ensembles[name], draws[name], setting) for name in draws
            }
            if realisations is not None:
                _put_realisations(root, realisations, setting)
        return _offsets(target, places) if places else {}, team.size if several else 1

    def finish(moments: dict[str, Moments]) -> None:
        with writing(target, "r+", size) as root:
            for name, sums in moments.items():
                put_moments(root, name, setting, sums.mean, sums.std)
        files.publish(target, path)

    def write() -> None:
        offsets, writers = team.once(define)
        team.once(partial(finish, write_portions(target, every, offsets, setting, team, writers, stop)))

    files.write_retried(path, target if team.leads else None, write)


@contextlib.contextmanager
def opened(path: Path, remedy: str = _WRITE_AGAIN) -> Iterator[Group]:
    """Open a file to read. Any fault within the block is reported as damage, with the `remedy`."""
    try:
        with _netcdf4().Dataset(path) as root:
            root.set_auto_mask(False)
            files.check_version(path, int(root.format_version), VERSION)
            yield root
    except (OSError, RuntimeError, AttributeError, IndexError, files.DamagedError) as error:
        raise InputError(f"{path} is damaged, or is no file of postrisk ({error}). {remedy}") from None


def read_netcdf(path: Path) -> Results:
    """Return all but the particles' parameters, which are read when they are asked for."""
    reopen = partial(opened, path)
    with reopen() as root:
        return Results(
            get_setting(root),
            get_findings(root, path),
            get_ensemble(root, "posterior", reopen),
            get_ensemble(root, "hazard", reopen),
            _get_realisations(root),
        )
