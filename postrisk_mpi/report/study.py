"""The run that is reported on, and the run without data that it may be compared with."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.report import words
from postrisk_mpi.report.canvas import HAZARD, POSTERIOR, PRIOR
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Ensemble, Results, Setting
from postrisk_mpi.store.summary import Estimate, Summary

_SAMPLE_BYTES = 64e6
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


def sample(setting: Setting, ensemble: Ensemble) -> Floats:
    """The scalar parameters of the particles; of some, evenly spaced, where reading all would take long."""
    count, size = len(ensemble.quantity), ensemble.mean.nbytes
    if count * size > _SAMPLE_BYTES:
        picked = int(min(count, 2000, max(4 * _SAMPLE_BYTES // size, 50)))
        return setting.scalars(ensemble.parameters(np.arange(picked) * count // picked))
    blocks = (block for chain in ensemble.chains for block in chain.blocks())
    return np.concatenate([setting.scalars(block.parameters).copy() for block in blocks])


@dataclass(frozen=True)
class Study:
    run: Results
    prior: Results | None

    @staticmethod
    def read(folder: Path, prior_folder: Path | None) -> "Study":
        run = read_results(folder)
        if prior_folder is None:
            return Study(run, None)
        prior = read_results(prior_folder)
        same = folder.resolve() == prior_folder.resolve()
        if cause := "is the run itself" if same else _unlike(run.setting, prior.setting):
            raise InputError(
                f"--prior {prior_folder} {cause}. Name a run of the same model and hazard "
                "whose case file has no [data] table."
            )
        return Study(run, prior)

    @property
    def setting(self) -> Setting:
        return self.run.setting

    @property
    def summary(self) -> Summary:
        return self.run.findings.summary

    @cached_property
    def keys(self) -> dict[str, object]:
        return case_keys(self.setting)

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
