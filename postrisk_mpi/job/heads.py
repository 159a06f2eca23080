"""Run the flow model on some of a run's particles, to find what a head measured in any cell would tell."""

import contextlib
import math
from pathlib import Path

import numpy as np

from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.job.stored_case import case_of_run
from postrisk_mpi.models.base import HeadField, Placed
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.report.samples import effective_number
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.heads import Heads, Moments, write_heads
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Ensemble, Results

_WET_SHARE = 0.9  # of the particles: a cell that is dry more often is no place to measure


def _moments(
    model: HeadField, ensemble: Ensemble, most: int, time: float, team: Team
) -> tuple[Moments | None, int]:
    """Return the moments of the heads of `most` evenly spaced particles, on rank 0, and the runs it took."""
    total = len(ensemble.quantity)
    count = min(most, total)
    parameters = ensemble.parameters(np.arange(count) * total // count)
    distinct, copies = np.unique(parameters, axis=0, return_inverse=True)  # resampling has made copies
    parts = team.at_root(model.heads(distinct[team.share(len(distinct))], time).values)
    if not team.leads:
        return None, len(distinct)
    heads = np.concatenate(parts)[copies.ravel()]
    heads = heads[np.isfinite(heads).any(axis=1)]
    if 2 * len(heads) < count:
        raise RunError(f"The flow model failed for {count - len(heads)} of {count} particles.")
    wet = np.isfinite(heads).mean(axis=0) >= _WET_SHARE
    mean, std = np.full((2, heads.shape[1]), np.nan)
    mean[wet], std[wet] = np.nanmean(heads[:, wet], axis=0), np.nanstd(heads[:, wet], axis=0)
    filled = np.where(np.isfinite(heads[:, wet]), heads[:, wet], mean[wet])
    return Moments(mean, std, effective_number(filled)), len(distinct)


def _usual_error(case: Case) -> float:
    """Return the median standard error of the heads among the data."""
    placement = case.model.placement if isinstance(case.model, Placed) else None
    if placement and case.observations:
        of_heads = case.observations.stds[np.isin(placement.kinds, ("head", "drawdown"))]
        if len(of_heads):
            return float(np.median(of_heads))
    raise InputError("The data have no heads to take the error of a measurement from. Give it with --std.")


def _results(run: Path) -> Results:
    results = read_results(run)
    if results.posterior is None or results.hazard is None:
        raise InputError(f"{run} has no hazard particles: the run has not reached a hazard, or has none.")
    return results


def compute_heads(run: Path, particles: int, std: float | None, case_file: Path | None, team: Team) -> int:
    """Write heads.nc from up to so many `particles` of each ensemble. Returns the model runs. Collective."""
    team.once(lambda: _results(run) and None)
    results = _results(run)
    with contextlib.closing(case_of_run(run, case_file, team, runs_model=True)) as case:
        if not isinstance(model := case.model, HeadField):
            raise InputError('Only a model of kind "modflow" gives the head in every cell.')
        error = _usual_error(case) if std is None else std
        # A model may run on into the future, whose heads cannot be measured before the decision.
        records = results.setting.site.records
        time = float(records.time.max()) if records else math.inf
        assert results.posterior and results.hazard
        posterior, posterior_runs = _moments(model, results.posterior, particles, time, team)
        hazard, hazard_runs = _moments(model, results.hazard, particles, time, team)

        def write() -> None:
            assert posterior and hazard
            write_heads(Folder(run).heads, Heads(model.head_grid, posterior, hazard, error, time), results)

        team.once(write)
    return posterior_runs + hazard_runs
