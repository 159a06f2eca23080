"""results.nc as a whole: one CF netCDF file that needs neither the case nor the checkpoints to be read."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Label
from postrisk_mpi.store import files
from postrisk_mpi.store.definitions import Group, put
from postrisk_mpi.store.ensembles import get_ensemble, put_ensemble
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
_ATTRIBUTES = {
    "Conventions": "CF-1.11",
    "title": "Posterior probability of a groundwater hazard",
    "history": "written by postrisk",
    "format_version": VERSION,
}


def _put_realisations(root: Group, realisations: Realisations, setting: Setting) -> None:
    along = ("realisation",)
    put(root, "realisation", along, np.arange(len(realisations.quantity)) + 1, Label("hazard realisation"))
    put(root, "realisation_quantity", along, realisations.quantity, setting.description.quantity)
    put_parameters(
        root, "realisation_parameters", "{} in a realisation", setting, realisations.parameters, along
    )
    if realisations.plumes is not None:
        label = Label("concentration in the model's units, at the moment that sets the quantity")
        plumes, field = realisations.plumes, setting.field_like(realisations.plumes)
        dimensions, more = (axes(field)[-2:], attributes(field)) if field else (("row", "column"), {})
        if dimensions[-1] == "face":
            dimensions, plumes = dimensions[-1:], plumes[:, 0]
        put(root, "plume", (*along, *dimensions), plumes, label, **more)


def _get_realisations(root: Group) -> Realisations | None:
    if "realisation" not in root.variables:
        return None
    quantity = root["realisation_quantity"][...]
    plumes = root["plume"][...] if "plume" in root.variables else None
    plumes = plumes[:, None] if plumes is not None and plumes.ndim == 2 else plumes
    return Realisations(get_parameters(root, "realisation_parameters", len(quantity)), quantity, plumes)


def results_bytes(setting: Setting, chains: Sequence[Chain]) -> int:
    """About the size of a file with these chains."""
    width = len(setting.prior_mean) + (len(setting.observed.names) if setting.observed else 0) + 2
    return 8 * width * (sum(chain.count for chain in chains) + 20) + 100_000


def write_netcdf(
    path: Path,
    setting: Setting,
    findings: Findings,
    posterior: Sequence[Chain] = (),
    hazard: Sequence[Chain] = (),
    realisations: Realisations | None = None,
) -> None:
    import netCDF4

    size = results_bytes(setting, [*posterior, *hazard]) + 200 * len(findings.history.repeat)
    with files.replacing(path) as target:
        files.probe_space(target, size)
        try:
            with netCDF4.Dataset(target, "w") as root:
                root.setncatts(_ATTRIBUTES)
                put_setting(root, setting)
                put_findings(root, findings, setting.description.quantity)
                for name, chains in (("posterior", posterior), ("hazard", hazard)):
                    if chains:
                        put_ensemble(root, name, chains, setting)
                if realisations is not None:
                    _put_realisations(root, realisations, setting)
        except RuntimeError as error:  # all that netCDF says of a full disk is "HDF error"
            files.probe_space(target, size)
            raise files.write_error(path, error) from error


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Group]:
    import netCDF4

    try:
        with netCDF4.Dataset(path) as root:
            root.set_auto_mask(False)
            files.check_version(path, int(root.format_version), VERSION)
            yield root
    except (OSError, RuntimeError, AttributeError, IndexError, files.DamagedError) as error:
        raise InputError(
            f"{path} is damaged, or is no file of postrisk ({error}). Give the run's command again: "
            "that writes it anew from the checkpoints."
        ) from None


def read_netcdf(path: Path) -> Results:
    reopen = partial(_opened, path)
    with reopen() as root:
        return Results(
            get_setting(root),
            get_findings(root, path),
            get_ensemble(root, "posterior", reopen),
            get_ensemble(root, "hazard", reopen),
            _get_realisations(root),
        )
