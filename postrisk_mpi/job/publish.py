"""Write summary.json and results.nc from what the repeats have stored.

Rank 0 streams the particles from the milestone checkpoints, so no fields are gathered, and it does not matter
which ranks, or which earlier job, made them.
"""

import json
import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from importlib.metadata import version

import numpy as np

from postrisk_mpi import __version__
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import PostriskError
from postrisk_mpi.job.journal import Journal
from postrisk_mpi.models.base import Plume
from postrisk_mpi.parallel import launch
from postrisk_mpi.parallel.blockwise import blocks
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.priors.joint import fields_of
from postrisk_mpi.smc import heuristics
from postrisk_mpi.smc.estimates import ways
from postrisk_mpi.store.checkpoint import Checkpoint, Stamp
from postrisk_mpi.store.ensembles import MOST_REPEATS, choose
from postrisk_mpi.store.files import DamagedError
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.forecasts import with_forecasts
from postrisk_mpi.store.identity import Identity
from postrisk_mpi.store.netcdf import results_bytes, write_netcdf
from postrisk_mpi.store.reading import read_findings
from postrisk_mpi.store.repeats import Kind, RepeatFiles
from postrisk_mpi.store.results import Chain, Observed, Particles, Realisations, Setting
from postrisk_mpi.store.summary import Status, Summary, write_summary

_REFRESH_EVERY = 30.0  # seconds at least between two refreshes during a run
_REFRESH_SHARE = 0.02  # of the job's time at most
_QUICK_BYTES = 50e6  # the most particles that a job writes to results.nc once it has been told to stop
_COLUMNS = ("states", "predictions", "log_likelihood", "quantity")


def _pick(chains: list[Chain], repeats: list[RepeatFiles]) -> Realisations | None:
    """A few of the first chain's hazard particles: those that its repeat has chosen for each way, if any."""
    if not chains:
        return None
    quantity = np.concatenate([block.quantity for block in chains[0].blocks()])
    outcome = next(one for one in repeats if one.number == chains[0].repeat).read_outcome()
    current = outcome.ways if outcome and outcome.hazard_level == chains[0].level else ()
    chosen = np.array([number for way in current for number in way.particles], np.int64)
    if not len(chosen) or chosen.max() >= len(quantity):
        chosen = ways.spread_over(quantity, heuristics.REALISATIONS)
    rows: dict[int, Floats] = {}
    first = 0
    for block in chains[0].blocks():
        rows |= {at: block.parameters[at - first].copy() for at in chosen if first <= at < first + len(block)}
        first += len(block)
    return Realisations(np.array([rows[at] for at in chosen]), quantity[chosen], None)


class Publisher:
    """Only `finish` is collective; the rest is for rank 0."""

    def __init__(
        self, case: Case, folder: Folder, identity: Identity, journal: Journal, allowed: Callable[[], None]
    ) -> None:
        self.case, self.folder, self.identity = case, folder, identity
        self.journal, self.allowed = journal, allowed
        self._repeats = RepeatFiles.of(folder, identity)[:MOST_REPEATS]
        self._next_refresh = time.monotonic() + _REFRESH_EVERY
        self._published: list[tuple[int, int, float]] | None = None

    @cached_property
    def setting(self) -> Setting:
        case, seen = self.case, self.case.observations
        libraries = ", ".join(
            f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "h5py", "mpi4py")
        )
        return Setting(
            case.prior.grid,
            case.prior.names,
            case.model.description,
            *case.prior.moments(),
            observed=None
            if seen is None
            else Observed(tuple(seen.names), seen.values, seen.stds, seen.censoring),
            hazard=case.problem.hazard,
            case_name=case.path.name,
            case_text=case.text,
            case_keys=json.dumps(case.document),
            versions=f"postrisk {__version__} ({libraries}, {launch.library()})",
            further_fields=tuple(field for field in fields_of(case.prior) if field.name),
        )

    def _read(self, repeat: RepeatFiles, kind: Kind, stamp: Stamp, rows: range) -> Iterator[Particles]:
        with Checkpoint(repeat.path(kind)) as file:
            if file.stamp != stamp:
                raise DamagedError(f"{file.path} was replaced while it was read")
            for part in blocks(len(rows), file.shape("states")[1] * self.setting.prior_mean.nbytes):
                place = slice(rows.start + part.start, rows.start + part.stop)
                states, *rest = (np.concatenate(file.rows(name, place)) for name in _COLUMNS)
                for piece in blocks(len(states), self.setting.prior_mean.nbytes):
                    yield Particles(
                        self.case.prior.parameters(states[piece]), *(array[piece] for array in rest)
                    )

    def _stored(self, repeat: RepeatFiles, kind: Kind) -> list[Chain]:
        if (stamp := repeat.stamp(kind)) is None or stamp.question != repeat.question:
            return []
        with Checkpoint(repeat.path(kind)) as file:
            rows, kept = file.shape("states")[:2]
        level = math.nan if stamp.level is None else stamp.level
        apart = self.identity.method == "mcmc" and kind == "posterior" and kept > 1
        parts = [range(row, row + 1) for row in range(rows)] if apart else [range(rows)]
        read = partial(self._read, repeat, kind, stamp)
        return [Chain(repeat.number, len(part) * kept, level, partial(read, part)) for part in parts]

    def _chains(self, kind: Kind, verify: bool = False) -> list[Chain]:
        chains = []
        for repeat in self._repeats:
            try:
                chains += self._stored(repeat, kind)
            except DamagedError as error:
                self._lost(error)
        chains = choose(chains, self.setting)
        for repeat in self._repeats if verify else ():
            try:
                if any(chain.repeat == repeat.number for chain in chains):
                    with Checkpoint(repeat.path(kind)) as file:
                        file.verify(_COLUMNS)
            except DamagedError as error:
                self._lost(error)
                chains = [chain for chain in chains if chain.repeat != repeat.number]
        return chains

    def _lost(self, error: DamagedError) -> None:
        self.journal.warn(
            f"{error}. Its particles are left out of results.nc; the probabilities do not need them."
        )

    def _write_summary(self, summary: Summary) -> None:
        write_summary(self.folder.summary, with_forecasts(summary, self.folder, self.identity.forecasts))

    def update(self, status: Status, most_bytes: float = math.inf) -> Summary:
        """Bring the summary up to date, and results.nc too if it has new particles or a new status."""
        self.allowed()
        findings = read_findings(self.folder, self.identity, status)
        self._write_summary(findings.summary)
        try:
            posterior, hazard = self._chains("posterior"), self._chains("hazard")
            stored = [(chain.repeat, chain.count, np.nan_to_num(chain.level)) for chain in posterior + hazard]
            if results_bytes(self.setting, posterior + hazard) > most_bytes:
                return findings.summary
            if stored != self._published or status != "running":
                write_netcdf(
                    self.folder.results,
                    self.setting,
                    findings,
                    posterior,
                    hazard,
                    _pick(hazard, self._repeats),
                )
                self._published = stored
        except PostriskError as error:
            self.journal.log(f"results.nc is not up to date: {error}")
        return findings.summary

    def update_quickly(self, status: Status) -> Summary:
        return self.update(status, _QUICK_BYTES)

    def refresh(self) -> None:
        """Let a report see how far the run has come, if the time for that has come."""
        if (began := time.monotonic()) >= self._next_refresh:
            self.update("running")
            spent = time.monotonic() - began
            self._next_refresh = began + max(_REFRESH_EVERY, spent / _REFRESH_SHARE)

    def _plumes(self, parameters: Floats, team: Team) -> Floats | None:
        model, maps = self.case.model, []
        if not isinstance(model, Plume):
            return None
        for row in parameters[team.share(len(parameters))]:
            try:
                maps.append(model.plume(row, None))
            except PostriskError as error:
                self.journal.warn(f"results.nc will have no plumes: {error}")
                maps.append(None)
        maps = [item for part in team.collect(maps) for item in part]
        return None if any(item is None for item in maps) else np.array(maps, float)

    def finish(self, team: Team) -> Summary:
        """Write the results of a complete run. The summary comes last, as the sign that all is there."""
        hazard = self._chains("hazard", verify=True) if team.leads else []
        shown = team.once(lambda: _pick(hazard, self._repeats))
        if shown is not None:
            shown = Realisations(shown.parameters, shown.quantity, self._plumes(shown.parameters, team))

        def write() -> Summary:
            findings = read_findings(self.folder, self.identity, "complete")
            if findings.summary.finished_repeats != findings.summary.repeats:
                raise DamagedError(
                    f"Files in {self.folder.checkpoints} were lost. Give the same command again."
                )
            self.allowed()
            posterior = self._chains("posterior", verify=True)
            write_netcdf(self.folder.results, self.setting, findings, posterior, hazard, shown)
            self._write_summary(findings.summary)
            return findings.summary

        return team.once(write)
