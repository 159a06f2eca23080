"""The run that is reported on, and the run without data that it may be compared with."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.report import verdict, words
from postrisk_mpi.report.canvas import HAZARD, POSTERIOR, PRIOR
from postrisk_mpi.report.samples import ShownParticles, normal_moments
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.heads import Heads, Moments, read_heads
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Ensemble, Results, Setting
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


def _flat(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def case_keys(setting: Setting) -> dict[str, object]:
    """The case as it was run, by dotted key."""
    return dict(_flat(json.loads(setting.case_keys)))


@dataclass(frozen=True)
class Study:
    run: Results
    prior: Results | None
    name: str = "this run"
    heads: Heads | None = None

    @staticmethod
    def read(folder: Path, prior_folder: Path | None) -> "Study":
        run = read_results(folder)
        name, heads = folder.resolve().name, read_heads(Folder(folder).heads, run)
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
        return normal_moments(
            self.setting, [*filter(None, (self.run.posterior, self.run.hazard))], self.samples
        )

    @property
    def can_advise(self) -> bool:
        """Whether the particles can show causes, sensitivities and the worth of measurements."""
        return bool(self.run.posterior and self.run.hazard) and not verdict.has_grave_warning(self.summary)

    @property
    def sampled_probability(self) -> float | None:
        """Of the `sampled_event`."""
        level = self.run.hazard.level if self.run.hazard else None
        found = (
            one for one in self.summary.hazards if isinstance(one.threshold, tuple) or one.threshold == level
        )
        return next((estimate.probability for estimate in found), None)

    @property
    def distributions(self) -> list[Distribution]:
        """The prior, and those of the posterior and the hazard that the run has particles of."""
        setting, posterior, hazard = self.setting, self.run.posterior, self.run.hazard
        drawn = None if setting.observed else posterior
        if self.prior and drawn is None and np.array_equal(self.prior.setting.prior_mean, setting.prior_mean):
            drawn = self.prior.posterior if not self.differences else None
        found = [Distribution("prior", PRIOR, setting.prior_mean, setting.prior_std, drawn)]
        if posterior and setting.observed:
            found.append(Distribution("posterior", POSTERIOR, posterior.mean, posterior.std, posterior))
        if hazard:
            found.append(Distribution("hazard", HAZARD, hazard.mean, hazard.std, hazard))
        return found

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
        hazard, quantity = self.setting.hazard, self.setting.description.quantity
        assert hazard is not None and self.run.hazard is not None
        threshold = hazard.thresholds if hazard.kind == "between" else self.run.hazard.level
        return f"the {quantity.name} is {words.condition(hazard.kind, threshold, quantity)}"

    def without_data(self, estimate: Estimate) -> Estimate | None:
        """The prior run's estimate for the same threshold."""
        others = self.prior.findings.summary.hazards if self.prior else ()
        known = (other for other in others if other.probability is not None)
        return next((other for other in known if other.threshold == estimate.threshold), None)


def _unlike(run: Setting, prior: Setting) -> str | None:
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
