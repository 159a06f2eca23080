"""A twin for a model that states no equations: its outputs as linear functions of the transformed parameters.

The slopes start from a Jacobian, if there is one, and are then fitted to the model's runs. The fit may scale
the Jacobian's row for each output, down to nothing, so a wrong one costs only the runs that show it.

A parameter that is log-transformed often acts in proportion to its value, as recharge and pumping do. So the
small groups of those also have their value as a feature.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.models.twin.base import TwinRuns
from postrisk_mpi.models.twin.regression import Regression, most_runs, regress
from postrisk_mpi.numerics.products import PackedMatrix

_LN10 = float(np.log(10.0))
_MOST_CURVED = 500  # parameters whose value is a feature: more could not be told apart in a few thousand runs
_MOST_SLOPES = 25_000_000  # every rank keeps four copies, 800 MB
_FEWEST_RUNS = 100  # for the first fit
_FARTHEST = 1e4  # median deviations of an output; beyond it lie values such as those of dry cells
_OUTLYING = 36.0  # times the median squared miss: four deviations even with a single output
_MOST_COMPONENTS = 4  # of the data that get a fit of their own, as each depends on other groups


@dataclass(frozen=True, eq=False)
class Linearisation:
    """How a linear twin is fitted. Outputs are the predictions, then the quantity if there is one."""

    log: Bools
    mean: Floats  # of the transformed parameters, like `std`
    std: Floats
    groups: Ints  # numbered from 0
    errors: Floats  # the data's standard errors
    has_quantity: bool
    jacobian: Floats | None  # (parameters, outputs)
    earlier: tuple[Floats, Floats]  # the parameters and the outputs of runs that were made before

    @property
    def most_runs(self) -> int:
        return most_runs(len(self.log)) - len(self.earlier[0])

    @cached_property
    def curved(self) -> Ints:
        """The log parameters of the smallest groups."""
        sizes = np.bincount(self.groups, self.log)
        order = np.argsort(sizes, kind="stable")
        return np.flatnonzero(self.log & np.isin(self.groups, order[np.cumsum(sizes[order]) <= _MOST_CURVED]))

    def features(self, parameters: Floats) -> Floats:
        """Return the transformed parameters in prior deviations, and what the values add for `curved`."""
        values = np.log10(np.maximum(parameters, 1e-300), out=parameters.copy(), where=self.log)
        normals = (values - self.mean) / self.std
        logs = _LN10 * self.std[self.curved] * normals[:, self.curved]
        return np.hstack([normals, (np.expm1(logs) - logs) / (_LN10 * self.std[self.curved])])

    def pull_back(self, parameters: Floats, by_features: Floats) -> Floats:
        """Return the gradient by the parameters, given that by their `features`."""
        gradient = by_features[:, : len(self.log)].copy()
        curved = self.curved
        rises = parameters[:, curved] / 10.0 ** self.mean[curved] - 1.0
        gradient[:, curved] += by_features[:, len(self.log) :] * rises
        return gradient / (self.std * np.where(self.log, _LN10 * parameters, 1.0))

    @cached_property
    def _given(self) -> Floats:
        """The Jacobian's slopes by the features."""
        slopes = np.zeros((len(self.log) + len(self.curved), len(self.errors) + self.has_quantity))
        if self.jacobian is not None:
            slopes[: len(self.log)] = self.jacobian * self.std[:, None]
        return slopes

    def twin(self, coefficients: Floats | None) -> "LinearTwin":
        """Return a twin. Without coefficients, it has the Jacobian's slopes and no offsets."""
        if coefficients is None:
            coefficients = np.vstack([self._given, np.zeros(self._given.shape[1])])
        return LinearTwin(self, coefficients)

    def fit(self, parameters: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """Return the slopes, with the offsets as their last row, and the miss of each run if it is left out.

        `outputs` are finite, and may lack the quantity. Runs that a first fit misses by far are dropped.
        """
        width = outputs.shape[1]
        usable = np.isfinite(np.hstack(self.earlier)).all(axis=1)
        features = self.features(np.vstack([self.earlier[0][usable], parameters]))
        outputs = _without_sentinels(np.vstack([self.earlier[1][usable, :width], outputs]))
        fitted, missed = self._fit(features, outputs)
        spreads = np.append(self.errors, outputs[:, len(self.errors) :].std(axis=0))
        distances = np.square(missed / np.where(spreads > 0.0, spreads, np.inf)).sum(axis=1)
        if (far := distances > _OUTLYING * np.median(distances) + 1.0).any():
            fitted, missed[~far] = self._fit(features[~far], outputs[~far])
            missed[far] = outputs[far] - features[far] @ fitted[:-1] - fitted[-1]
        coefficients = self.twin(None).coefficients
        coefficients[:, :width] = fitted
        return coefficients, missed[len(features) - len(parameters) :]

    def _fit(self, features: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """Like `fit`, on all runs. The Jacobian explains what it can, and a regression the rest."""
        centre = features.mean(axis=0)
        offsets = outputs.mean(axis=0)
        features = features - centre
        outputs = outputs - offsets
        given = self._given[:, : outputs.shape[1]]
        guesses = features @ given
        scales = _shrunk_scales(guesses, outputs)
        rest = self._regress(features, outputs - scales * guesses)
        slopes = rest.slopes + scales * given
        return np.vstack([slopes, offsets - centre @ slopes]), rest.missed

    def _regress(self, features: Floats, outputs: Floats) -> Regression:
        """Return a fit in which each group of parameters is a class, and the data are rotated to their axes.

        The slopes of a group also share a part, for which the group's sum is a further feature.
        """
        count = int(self.groups.max()) + 1
        curved = self.groups[self.curved]
        groups = np.concatenate([self.groups, count + curved])
        order = np.argsort(groups, kind="stable")
        labels, firsts = np.unique(groups[order], return_index=True)
        sums = np.add.reduceat(features[:, order], firsts, axis=1)
        places = np.searchsorted(labels, groups)
        classes = np.concatenate([places, len(labels) + np.arange(len(labels))])
        features = np.hstack([features, sums])
        data = len(self.errors)

        whitened = outputs[:, :data] / self.errors
        axes = np.linalg.svd(whitened, full_matrices=False)[2] if data else np.empty((0, 0))
        components = np.hstack([whitened @ axes.T, outputs[:, data:]])
        cuts = sorted({*range(1, min(_MOST_COMPONENTS, len(axes))), len(axes)} - {0, components.shape[1]})
        fits = [regress(features, classes, part) for part in np.split(components, cuts, axis=1)]
        slopes, missed = (np.hstack(parts) for parts in zip(*fits, strict=True))
        slopes, missed = (
            np.hstack([part[:, : len(axes)] @ axes * self.errors, part[:, len(axes) :]])
            for part in (slopes, missed)
        )
        return Regression(slopes[: len(groups)] + slopes[len(groups) + places], missed)


def obstacle(parameters: int, outputs: int) -> str | None:
    """Return why there can be no such twin, or None."""
    if parameters * outputs > _MOST_SLOPES or most_runs(parameters) < _FEWEST_RUNS:
        return f"{parameters:,} parameters and {outputs:,} outputs are too many for a linear fit"
    return None


def _without_sentinels(outputs: Floats) -> Floats:
    """Return the outputs with absurd values, such as a dry cell's, pulled in."""
    middle = np.median(outputs, axis=0)
    reach = _FARTHEST * np.median(np.abs(outputs - middle), axis=0)
    return np.where(reach > 0.0, np.clip(outputs, middle - reach, middle + reach), outputs)


def _shrunk_scales(guesses: Floats, outputs: Floats) -> Floats:
    """Return the least-squares factor on each output's guess; 0 where chance alone could explain it."""
    sizes = np.square(guesses).sum(axis=0)
    products = (guesses * outputs).sum(axis=0)
    telling = len(outputs) * products**2 > 9.0 * sizes * np.square(outputs).sum(axis=0)
    return np.divide(products, sizes, out=np.zeros_like(sizes), where=telling)


@dataclass(frozen=True, eq=False)
class LinearTwin:
    """See `Twin`. `coefficients` is (features + 1, outputs), with the offsets last."""

    linearisation: Linearisation
    coefficients: Floats

    batch = 8
    approximations = ("The model counts as linear in the transformed parameters.",)
    reduction: Literal["lowest"] = "lowest"

    @property
    def branches(self) -> int:
        return int(self.linearisation.has_quantity)

    @cached_property
    def _slopes(self) -> tuple[PackedMatrix, PackedMatrix]:
        return PackedMatrix(self.coefficients[:-1]), PackedMatrix(self.coefficients[:-1].T)

    def run(self, parameters: Floats, quantity: bool) -> TwinRuns:
        linearisation = self.linearisation
        data = len(self.linearisation.errors)
        outputs = self._slopes[0].times(linearisation.features(parameters)) + self.coefficients[-1]

        def pull_back(by_predictions: Floats, by_branches: Floats) -> Floats:
            weights = np.zeros_like(outputs)
            weights[:, :data] = by_predictions
            weights[:, data : data + by_branches.shape[1]] = by_branches
            return linearisation.pull_back(parameters, self._slopes[1].times(weights))

        return TwinRuns(outputs[:, :data], outputs[:, data:] if quantity else outputs[:, :0], pull_back)
