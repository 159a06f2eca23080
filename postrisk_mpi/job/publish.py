"""Write summary.json and results.nc from what the repeats have stored.

The particles come from the milestone checkpoints, so no fields are gathered, and it does not matter which
ranks, or which earlier job, made them.
"""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from postrisk_mpi import __version__
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import PostriskError
from postrisk_mpi.job.journal import Journal
from postrisk_mpi.job.stored_particles import LostParticles, Stored, realisations, stored_in
from postrisk_mpi.models.base import Placed, Plume
from postrisk_mpi.parallel import launch
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.priors.joint import fields_of
from postrisk_mpi.priors.quantiles import input_quantiles
from postrisk_mpi.store.ensemble_writing import Abandoned
from postrisk_mpi.store.ensembles import MOST_REPEATS, choose
from postrisk_mpi.store.files import DamagedError
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.forecasts import with_forecasts
from postrisk_mpi.store.identity import Identity
from postrisk_mpi.store.netcdf import write_netcdf
from postrisk_mpi.store.reading import read_findings
from postrisk_mpi.store.repeats import Kind, RepeatFiles
from postrisk_mpi.store.results import Chain, Findings, Observed, Realisations, Setting
from postrisk_mpi.store.site import Records, Site
from postrisk_mpi.store.summary import Status, Summary, write_summary

_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py")
_REFRESH_EVERY = 30.0  # seconds at least between two refreshes during a run
_REFRESH_SHARE = 0.02  # of the job's time at most
_QUICK_BYTES = 25e6  # of an ensemble that rank 0 writes alone: during a run, or once it has been told to stop


class Publisher:
    """Writes the files of one forecast. Only `finish` is collective; the rest is for rank 0."""

    def __init__(
        self, case: Case, folder: Folder, identity: Identity, journal: Journal, allowed: Callable[[], None]
    ) -> None:
        self.case = case
        self.folder = folder
        self.identity = identity
        self.journal = journal
        self.allowed = allowed
        self._repeats = RepeatFiles.of(folder, identity)[:MOST_REPEATS]
        self._next_refresh = time.monotonic() + _REFRESH_EVERY
        self._published: list[Stored] | None = None
        self._lost: set[Path] = set()  # damaged checkpoints
        self._findings: Findings | None = None  # of the complete run

    @cached_property
    def setting(self) -> Setting:
        case = self.case
        seen = case.observations
        placement = case.model.placement if isinstance(case.model, Placed) else None
        records = Records.of(placement) if placement else None
        libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
        return Setting(
            case.prior.grid,
            case.prior.names,
            case.model.description,
            *case.prior.moments(),
            observed=Observed(tuple(seen.names), seen.values, seen.stds, seen.censoring) if seen else None,
            hazard=case.problem.hazard,
            case_name=case.path.name,
            case_text=case.text,
            case_keys=json.dumps(case.document),
            versions=f"postrisk {__version__} ({libraries}, {launch.library()})",
            further_fields=tuple(field for field in fields_of(case.prior) if field.name),
            site=Site(case.notes, case.model.description.crs, records, input_quantiles(case.prior)),
        )

    def _stored(self, kind: Kind) -> list[Stored]:
        """Return where the particles of this kind are that go into results.nc."""
        chains = []
        markov_chains = self.identity.method == "mcmc" and kind == "posterior"
        for repeat in self._repeats:
            try:
                chains += [] if repeat.path(kind) in self._lost else stored_in(repeat, kind, markov_chains)
            except DamagedError as error:
                self._leave_out(repeat.path(kind), error)
        return choose(chains, self.setting)

    def _leave_out(self, path: Path, error: DamagedError) -> None:
        self._lost.add(path)
        self.journal.warn(
            f"{error}. Its particles are left out of results.nc; the probabilities do not need them."
        )

    def _realisations(self, hazard: list[Stored]) -> Realisations | None:
        if not hazard:
            return None
        repeat = next(files for files in self._repeats if files.number == hazard[0].repeat)
        return realisations(hazard[0], repeat, self.case.prior)

    def _chains(self, stored: list[Stored], setting: Setting) -> list[Chain]:
        return [source.chain(self.case.prior, len(setting.prior_mean)) for source in stored]

    def _write_summary(self, summary: Summary) -> None:
        write_summary(self.folder.summary, with_forecasts(summary, self.folder, self.identity.forecasts))

    def update(self, status: Status) -> Summary:
        """Bring the summary up to date, and results.nc too if it has new particles or a new status."""
        self.allowed()
        findings = read_findings(self.folder, self.identity, status)
        self._write_summary(findings.summary)
        try:
            self._lost.clear()  # a repeat may have written them again
            posterior, hazard = self._stored("posterior"), self._stored("hazard")
            if posterior + hazard != self._published or status != "running":
                setting = self.setting
                chains = self._chains(posterior, setting), self._chains(hazard, setting)
                shown = self._realisations(hazard)
                write_netcdf(self.folder.results, setting, findings, *chains, shown, most_bytes=_QUICK_BYTES)
                self._published = posterior + hazard
        except PostriskError as error:
            self.journal.log(f"results.nc is not up to date: {error}")
        return findings.summary

    def refresh(self) -> None:
        """Let a report see how far the run has come, if the time for that has come."""
        if (began := time.monotonic()) >= self._next_refresh:
            self.update("running")
            spent = time.monotonic() - began
            self._next_refresh = began + max(_REFRESH_EVERY, spent / _REFRESH_SHARE)

    def _plumes(self, parameters: Floats, team: Team, usable: bool) -> Floats | None:
        """Return the plume of each row, on rank 0. The ranks whose hosts are `usable` share them."""
        model = self.case.model
        maps = []
        if not isinstance(model, Plume):
            return None
        workers = np.flatnonzero(team.gather(np.array([usable], np.int64))).tolist() or [0]
        for number, row in enumerate(parameters):
            try:
                if workers[number * len(workers) // len(parameters)] == team.rank:
                    maps.append(model.plume(row, None))
            except PostriskError as error:
                self.journal.warn(f"results.nc will have no plumes: {error}")
                maps.append(None)
        maps = [item for part in team.at_root(maps) for item in part]
        return None if any(item is None for item in maps) else np.array(maps, float)

    def _final_findings(self) -> Findings:
        findings = read_findings(self.folder, self.identity, "complete")
        if findings.summary.finished_repeats != findings.summary.repeats:
            raise DamagedError(f"Files in {self.folder.checkpoints} were lost. Give the same command again.")
        self.allowed()
        self._findings = findings
        return findings

    def _write_results(self, team: Team, stop: Callable[[], bool], usable: bool) -> None:
        setting, posterior, hazard = team.once(
            lambda: (self.setting, self._stored("posterior"), self._stored("hazard"))
        )
        if (shown := team.once(lambda: self._realisations(hazard))) is not None:
            shown = replace(shown, plumes=self._plumes(shown.parameters, team, usable))
        team.once(self.allowed)
        count = sum(source.count for source in posterior + hazard)
        large = count * setting.prior_mean.nbytes > 2 * _QUICK_BYTES
        chains = self._chains(posterior, setting), self._chains(hazard, setting)
        write_netcdf(
            self.folder.results, setting, self._findings, *chains, shown, team, stop=lambda: large and stop()
        )

    def finish(self, team: Team, stop: Callable[[], bool], usable: bool) -> Summary | None:
        """Write the results of a complete run. The summary comes last, as the sign that all is there.

        None if the results are large, and `stop` interrupts them.
        """
        summary = team.once(lambda: self._final_findings().summary)
        self._lost.clear()
        while True:
            try:
                self._write_results(team, stop, usable)
                break
            except Abandoned:
                return None
            except LostParticles as error:
                team.once(partial(self._leave_out, error.args[1], error))
        team.once(lambda: self._write_summary(summary))
        return summary
