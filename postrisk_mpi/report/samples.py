"""Particles read into memory, and how many independent ones they are worth.

Neighbouring particles share ancestors. So errors are found from groups of neighbours, and not from the count.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parameters import NORMAL_SCORES
from postrisk_mpi.store.heads import Moments
from postrisk_mpi.store.results import Ensemble, Setting

GROUPS = 12
_MOST_BYTES = 128e6  # of the parameters
_FEWEST = 60  # particles, however large they are
# A positive scalar whose prior spread is more than this share of its mean is taken as lognormal.
_SKEWED = 0.3


def groups_of(count: int) -> Ints:
    """Return the group of each of so many particles. Neighbours go together."""
    return np.arange(count) * min(GROUPS, count) // count


def effective_number(values: Floats) -> float:
    """Return how many independent rows would give the columns' means as precisely as these do."""
    groups = groups_of(len(values))
    variances = values.var(axis=0)
    if groups[-1] == 0 or not (varies := variances > 0.0).any():
        return 1.0
    means = np.array([values[groups == group].mean(axis=0) for group in range(groups[-1] + 1)])
    squared_error = float(np.mean(means.var(axis=0, ddof=1)[varies] / variances[varies])) / len(means)
    return float(np.clip(1.0 / max(squared_error, 1e-300), 1.0, len(values)))


@dataclass(frozen=True)
class ShownParticles:
    """An ensemble's particles; some, evenly spaced, where all would take too much memory."""

    parameters: Floats
    log_likelihood: Floats

    @staticmethod
    def of(ensemble: Ensemble) -> "ShownParticles":
        most = max(int(_MOST_BYTES / ensemble.mean.nbytes), _FEWEST) // len(ensemble.chains)
        count = ensemble.chains[0].count
        kept = max(min(count, most), 1)
        parts = [chain.read(np.arange(kept) * count // kept) for chain in ensemble.chains]
        parameters = np.concatenate([part.parameters for part in parts])
        return ShownParticles(parameters, np.concatenate([part.log_likelihood for part in parts]))

    @cached_property
    def effective(self) -> float:
        return effective_number(self.parameters)


def normal_scores(quantiles: Floats, values: Floats) -> Floats:
    """Return the normal scores of an input's values under its prior, which has these quantiles."""
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(quantiles, NORMAL_SCORES)(values.clip(quantiles[0], quantiles[-1]))


def normal_moments(
    setting: Setting, ensembles: Sequence[Ensemble], samples: Sequence[ShownParticles]
) -> tuple[list[Moments], Floats]:
    """Return each ensemble's moments and the prior's spreads, on scales on which the prior is about normal.

    Fields are on such a scale already. A skewed scalar would seem to differ far more than it does.
    """
    of_ensembles = [
        Moments(ensemble.mean.copy(), ensemble.std.copy(), sample.effective)
        for ensemble, sample in zip(ensembles, samples, strict=True)
    ]
    prior_std = setting.prior_std.copy()
    quantiles = setting.site.quantiles
    for row, at in enumerate(range(setting.cells, len(prior_std)), len(setting.fields)):
        columns = [sample.parameters[:, at] for sample in samples]
        mean = setting.prior_mean[at]
        if quantiles is not None and row < len(quantiles) and np.isfinite(quantiles[row]).all():
            columns = [normal_scores(quantiles[row], values) for values in columns]
            prior_std[at] = 1.0
        elif prior_std[at] > _SKEWED * mean > 0.0 and all(values.min() > 0.0 for values in columns):
            columns = list(map(np.log, columns))
            prior_std[at] = np.sqrt(np.log1p((prior_std[at] / mean) ** 2))
        else:
            continue
        for moments, values in zip(of_ensembles, columns, strict=True):
            moments.mean[at], moments.std[at] = values.mean(), values.std()
    return of_ensembles, prior_std
