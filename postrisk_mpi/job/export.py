"""Hand over one hazard realisation as a model folder that runs on its own; for PEST, the ensembles too."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.stored_case import case_of_run
from postrisk_mpi.models.base import Exportable, WritesEnsembles
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store.files import write_error
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import read_identity
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Results


class Exported(NamedTuple):
    quantity: float | None  # of the realisation; None if the run has none, and only ensembles were written
    ensembles: dict[str, int]  # their sizes, by name


def _chosen(
    run: Path, results: Results, realisation: int, particle: int | None
) -> tuple[Floats, float] | None:
    """Return the parameters and the quantity of the particle, or else of the realisation."""
    hazard, shown = results.hazard, results.realisations
    if hazard is None or shown is None:
        return None
    number = particle or realisation
    quantity = hazard.quantity if particle else shown.quantity
    if not 1 <= number <= len(quantity):
        flag = "--particle" if particle else "--realisation"
        raise InputError(f"{flag} {number}: {run} has {len(quantity):,}. Give a number from 1 to that.")
    parameters = hazard.parameters(np.array([number - 1]))[0] if particle else shown.parameters[number - 1]
    return parameters, float(quantity[number - 1])


def _write_ensembles(case: Case, results: Results, out: Path) -> dict[str, int]:
    sizes = {}
    for name, ensemble in (("posterior", results.posterior), ("hazard", results.hazard)):
        if ensemble is not None and isinstance(case.model, WritesEnsembles):
            blocks = [block.parameters for chain in ensemble.chains for block in chain.blocks()]
            parameters = np.vstack(blocks)
            case.model.write_ensemble(out / name, parameters, ensemble.predictions, ensemble.quantity)
            sizes[name] = len(parameters)
    return sizes


def export(run: Path, out: Path, realisation: int, particle: int | None, case_file: Path | None) -> Exported:
    """Write into `out`, which must be empty. The case must still be the one that was run."""
    identity = read_identity(Folder(run))
    results = read_results(run)
    chosen = _chosen(run, results, realisation, particle)
    if chosen is None and (results.posterior is None or identity.keys.get("model.kind") != "pest"):
        raise InputError(f"{run} has no hazard particles: the run has not reached a hazard, or has none.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not an empty folder. Choose another --out folder.")
    with contextlib.closing(case_of_run(run, case_file, Team.alone(), runs_model=False)) as case:
        if not isinstance(case.model, Exportable):
            raise InputError(
                "This kind of model has no input files to export. The parameters of its hazard particles are "
                f"in {Folder(run).results}, as hazard_field and hazard_scalars."
            )
        try:
            out.mkdir(parents=True, exist_ok=True)
            if chosen is not None:
                case.model.export(chosen[0], out)
            return Exported(chosen and chosen[1], _write_ensembles(case, results, out))
        except OSError as error:
            raise write_error(out, error) from error
