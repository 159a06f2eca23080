"""Load the case of a stored run again, for a command that needs its model."""

from dataclasses import replace
from pathlib import Path

from postrisk_mpi.case.load import Case, load_case
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.identify import fingerprint
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import listed, read_identity


def case_of_run(run: Path, case_file: Path | None, team: Team, runs_model: bool) -> Case:
    """Return the case, unless it has changed since it was run. Collective.

    A model that is to run is compared with the untouched one again, as the executables may be others by now.
    """
    identity = team.once(lambda: read_identity(Folder(run)))
    if case_file is None and (identity.case_file is None or not Path(identity.case_file).is_file()):
        raise InputError(f"The case file of {run} ({identity.case_file}) is not there. Name it with --case.")
    case_file = case_file or Path(str(identity.case_file))
    proofs = None if runs_model else identity.proofs
    case = load_case(
        case_file, identity.overrides, team, forecast=identity.forecast, samples=False, proofs=proofs
    )
    keys, inputs = team.once(lambda: fingerprint(case, Folder(run)))
    if changes := replace(identity, keys=keys, inputs=inputs).changes(identity, goal=False):
        case.close()
        raise InputError(
            f"{case_file} is no longer the case that was run:{listed(changes)}Name the original with --case."
        )
    return case
