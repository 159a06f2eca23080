"""The run that is reported on, and the run without data that it may be compared with."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.report import verdict, words
from postrisk_mpi.report.canvas import HAZARD, POSTERIOR, PRIOR
from postrisk_mpi.report.maps import View
from postrisk_mpi.report.samples import ShownParticles, normal_moments
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.heads import Heads, Moments, read_heads
from postrisk_mpi.store.identity import dotted
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Ensemble, Results, Setting
from postrisk_mpi.store.site import HEAVY_TAILS
from postrisk_mpi.store.summary import Estimate, Summary

# Keys that may differ between a run and its prior: they bring data, or say how the same model is run.
_FREE = {"measurements", "engine", "scratch", "bin", "time_limit", "max_failed", "vectorized", "labels"}


@dataclass(frozen=True)
class Distribution:
    """The prior, the posterior or the hazard, as a distribution of the parameters."""

    name: str
    colour: str
    mean: Floats
    std: Floats
    ensemble: Ensemble | None


def case_keys(setting: Setting) -> dict[str, object]:
    """Return the case as it was run, by dotted key."""
    return dict(dotted(json.loads(setting.case_keys)))


@dataclass(frozen=True)
class Study:
    """All that a report is made from. Each section is a function of this."""

    run: Results
    prior: Results | None  # the run without data
    name: str = "this run"
    heads: Heads | None = None

    @staticmethod
    def read(folder: Path, prior_folder: Path | None) -> "Study":
        run = read_results(folder)
        name = folder.resolve().name
        heads = read_heads(Folder(folder).heads, run)
        if prior_folder is None:
            return Study(run, None, name, heads)
        prior = read_results(prior_folder)
        same = folder.resolve() == prior_folder.resolve()
        if cause := "is the run itself" if same else _unlike(run.setting, prior.setting):
            raise InputError(
                f"--prior {prior_folder} {cause}. Name a run of the same model and hazard "
                "whose case file has no [data] table."
            )
        return Study(run, prior, name, heads)

    @property
    def setting(self) -> Setting:
        return self.run.setting

    @property
    def summary(self) -> Summary:
        return self.run.findings.summary

    @property
    def quantity(self) -> Label:
        return self.setting.description.quantity

    def view(self, field: NamedField) -> View:
        return View(field.grid, self.setting.description.markers, field.in_time)

    @cached_property
    def keys(self) -> dict[str, object]:
        return case_keys(self.setting)

    @cached_property
    def document(self) -> dict[str, Any]:
        """The case as it was run, by table."""
        return json.loads(self.setting.case_keys)

    @cached_property
    def samples(self) -> list[ShownParticles]:
        """Of the posterior and of the hazard, as far as the run has them."""
        return [ShownParticles.of(ensemble) for ensemble in (self.run.posterior, self.run.hazard) if ensemble]

    @cached_property
    def normal_moments(self) -> tuple[list[Moments], Floats]:
        """Of the same two ensembles: see `samples.normal_moments`."""
        ensembles = [ensemble for ensemble in (self.run.posterior, self.run.hazard) if ensemble]
        return normal_moments(self.setting, ensembles, self.samples)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the data's errors are Student-t: by [data], by a PEST project's [model], or by the API."""
        by_key = self.keys.get("data.errors") == "student-t" or "model.dof" in self.keys
        return by_key or HEAVY_TAILS in (self.setting.site.notes or ())

    @property
    def can_advise(self) -> bool:
        """Whether the particles can show causes, sensitivities and the worth of measurements."""
        return bool(self.run.posterior and self.run.hazard) and not verdict.has_grave_warning(self.summary)

    @property
    def sampled_probability(self) -> float | None:
        """Of the `sampled_event`."""
        level = self.run.hazard.level if self.run.hazard else None
        for estimate in self.summary.hazards:
            if isinstance(estimate.threshold, tuple) or estimate.threshold == level:
                return estimate.probability
        return None

    @property
    def distributions(self) -> list[Distribution]:
        """The prior, and those of the posterior and the hazard that the run has particles of."""
        setting = self.setting
        posterior = self.run.posterior
        hazard = self.run.hazard
        drawn = None if setting.observed else posterior
        if self.prior and drawn is None and np.array_equal(self.prior.setting.prior_mean, setting.prior_mean):
            drawn = self.prior.posterior if not self.differences else None
        known = [Distribution("prior", PRIOR, setting.prior_mean, setting.prior_std, drawn)]
        if posterior and setting.observed:
            known.append(Distribution("posterior", POSTERIOR, posterior.mean, posterior.std, posterior))
        if hazard:
            known.append(Distribution("hazard", HAZARD, hazard.mean, hazard.std, hazard))
        return known

    @property
    def differences(self) -> list[str]:
        """The keys of the model and the prior in which the two runs differ, data aside."""
        others = case_keys(self.prior.setting) if self.prior else self.keys
        return [
            key
            for key in sorted({*self.keys, *others})
            if key.startswith(("model.", "prior.")) and key.split(".")[1] not in _FREE
            if self.keys.get(key) != others.get(key)
        ]

    @property
    def sampled_event(self) -> str:
        """What holds in every hazard particle."""
        hazard = self.setting.hazard
        assert hazard is not None and self.run.hazard is not None
        threshold = hazard.thresholds if hazard.kind == "between" else self.run.hazard.level
        return f"the {self.quantity.name} is {words.condition(hazard.kind, threshold, self.quantity)}"

    def without_data(self, estimate: Estimate) -> Estimate | None:
        """Return the prior run's estimate for the same threshold."""
        others = self.prior.findings.summary.hazards if self.prior else ()
        known = (other for other in others if other.probability is not None)
        return next((other for other in known if other.threshold == estimate.threshold), None)


def _unlike(run: Setting, prior: Setting) -> str | None:
    """Return why `prior` cannot be the same run without data, if it cannot."""
    if prior.observed is not None:
        return "is a run with data"
    if run.hazard is None or prior.hazard is None:
        return "cannot be compared, since one of the two runs has no hazard"
    ours, theirs = run.description.quantity, prior.description.quantity
    if ours != theirs:
        return f"is about the {words.heading(theirs)}, and this run about the {words.heading(ours)}"
    if run.hazard.kind != prior.hazard.kind:
        return f"has hazard.{prior.hazard.kind}, and this run hazard.{run.hazard.kind}"
    if run.hazard.kind == "between" and run.hazard != prior.hazard:
        return "has another range in hazard.between"
    return None
