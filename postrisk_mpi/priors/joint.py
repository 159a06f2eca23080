"""Several priors side by side: the main field, further fields, and scalars.

Their states are independent. A field may still be correlated with an earlier one, by taking a share of that
field's deviation in the same cell (Almeida and Journel 1994):

    field = mean + √(1 - r²) own deviation + r (std / its std) (the earlier field - its mean).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parameters import NamedField, all_fields
from postrisk_mpi.priors.base import Prior


@dataclass(frozen=True, eq=False)
class Link:
    """Makes the parameters at `place` correlated with those at `sources`."""

    place: slice
    sources: Ints
    correlation: float
    mean: Floats  # of the field at `place`
    source_mean: Floats  # of the other, before any measurements
    std_ratio: float

    @property
    def own(self) -> float:
        return math.sqrt(1.0 - self.correlation**2)

    @property
    def slope(self) -> float:
        return self.correlation * self.std_ratio

    def apply(self, rows: Floats) -> None:
        shared = self.slope * (rows[..., self.sources] - self.source_mean)
        rows[..., self.place] = self.mean + self.own * (rows[..., self.place] - self.mean) + shared


class Joint:
    """`parts` are in the order of a row. `fields` names those that are further fields."""

    def __init__(
        self, parts: Sequence[Prior], fields: Sequence[NamedField] = (), links: Sequence[Link] = ()
    ) -> None:
        self._parts, self._links, self.fields = parts, links, tuple(fields)
        self.size = sum(part.size for part in parts)
        self.white = all(part.white for part in parts)
        self.differentiable = all(part.differentiable for part in parts)
        self.grid, self.names = None if fields and not fields[0].first else parts[0].grid, parts[-1].names
        self._labels = [""] * (self.grid is not None) + [f"field {field.name}" for field in fields]
        self._labels += ["scalars"] * bool(self.names)
        self._states = _places([part.size for part in parts])
        self._parameters = _places([part.grid.size if part.grid else len(part.names) for part in parts])

    def _split(self, states: Floats) -> list[tuple[Prior, Floats]]:
        return [(part, states[..., place]) for part, place in zip(self._parts, self._states, strict=True)]

    def draw(self, streams: Streams) -> Floats:
        pairs = zip(self._parts, self._labels, strict=True)
        return np.hstack([part.draw(streams.child(label) if label else streams) for part, label in pairs])

    def covariance_times(self, vectors: Floats) -> Floats:
        return np.hstack([part.covariance_times(own) for part, own in self._split(vectors)])

    def parameters(self, states: Floats) -> Floats:
        rows = np.hstack([part.parameters(own) for part, own in self._split(states)])
        for link in self._links:
            link.apply(rows)
        return rows

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        jacobian = jacobian.copy()
        for link in reversed(self._links):
            np.add.at(jacobian.T, link.sources, link.slope * jacobian[..., link.place].T)
            jacobian[..., link.place] *= link.own
        pairs = zip(self._split(states), self._parameters, strict=True)
        return np.concatenate([part.pull_back(own, jacobian[..., at]) for (part, own), at in pairs], axis=-1)

    def moments(self) -> tuple[Floats, Floats]:
        mean, std = np.hstack([part.moments() for part in self._parts])
        for link in self._links:
            link.apply(mean)
            std[link.place] = np.hypot(link.own * std[link.place], link.slope * std[link.sources])
        return mean, std


def fields_of(prior: Prior) -> tuple[NamedField, ...]:
    """All the fields of a prior, the main one first."""
    return all_fields(prior.grid, prior.fields if isinstance(prior, Joint) else ())


def _places(sizes: Sequence[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))
