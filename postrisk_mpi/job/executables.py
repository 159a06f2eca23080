"""Keep a run's record of the executables that have made its results."""

from dataclasses import replace

from postrisk_mpi.case.load import Case
from postrisk_mpi.job.journal import Journal
from postrisk_mpi.models import versions
from postrisk_mpi.models.base import RunsPrograms
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import Identity
from postrisk_mpi.store.repeats import KINDS, RepeatFiles


def with_executables(
    identity: Identity, case: Case, folder: Folder, origin: Identity | None, journal: Journal
) -> Identity:
    """Return the identity with the programs of this job, after those whose work it goes on with.

    `origin` is the identity that the folder had, or for a new forecast that of the first, whose posterior it
    takes. A screen's programs are left out, since they cannot shift the answer.
    """
    if not isinstance(case.model, RunsPrograms):
        return identity
    if origin is not None:
        identity = replace(identity, executables=origin.executables, replacements=origin.replacements)
    present = tuple(versions.describe(path, identity.executables) for path in case.model.executables)
    for path, executable in zip(case.model.executables, present, strict=True):
        journal.log(f"{path} is {executable}")
    if set(present) <= set(identity.executables):
        return identity
    repeats = RepeatFiles.of(folder, identity)
    if all((outcome := repeat.read_outcome()) and outcome.finished for repeat in repeats):
        return identity  # this job adds nothing to the answer
    if identity.posterior_of is None and not any(map(_has_results, repeats)):
        return replace(identity, executables=present, replacements=())
    if not identity.executables:
        journal.note("The executables that began this run were not recorded. Those of this job are.")
    for warning in versions.replacements(identity.executables, present):
        journal.warn(warning)
    return identity.joined_by(present)


def _has_results(repeat: RepeatFiles) -> bool:
    outcome = repeat.read_outcome()
    return (outcome is not None and outcome.finished) or any(repeat.path(kind).exists() for kind in KINDS)
