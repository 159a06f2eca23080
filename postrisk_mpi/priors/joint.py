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
    def kept(self) -> float:
        """The factor on the field's own deviation."""
        return math.sqrt(1.0 - self.correlation**2)

    @property
    def slope(self) -> float:
        """The factor on the other field's deviation."""
        return self.correlation * self.std_ratio

    def apply(self, rows: Floats) -> None:
        shared = self.slope * (rows[..., self.sources] - self.source_mean)
        rows[..., self.place] = self.mean + self.kept * (rows[..., self.place] - self.mean) + shared


class Joint:
    """`parts` are in the order of a row. `fields` names those that are further fields."""

    def __init__(
        self, parts: Sequence[Prior], fields: Sequence[NamedField] = (), links: Sequence[Link] = ()
    ) -> None:
        self.fields = tuple(fields)
        self.size = sum(part.size for part in parts)
        self.white = all(part.white for part in parts)
        self.differentiable = all(part.differentiable for part in parts)
        self.grid = None if fields and fields[0].first == 0 else parts[0].grid
        self.names = parts[-1].names
        self._parts = parts
        self._links = links
        # Of each part's random stream. The main field has the particle's own.
        self._labels = [f"field {field.name}" if field.name else "" for field in fields_of(self)]
        if self.names:
            self._labels.append("scalars")
        self._states = _places([part.size for part in parts])
        self._parameters = _places([part.grid.size if part.grid else len(part.names) for part in parts])

    def _split(self, states: Floats) -> list[tuple[Prior, Floats]]:
        return [(part, states[..., place]) for part, place in zip(self._parts, self._states, strict=True)]

    def draw(self, streams: Streams) -> Floats:
        pairs = zip(self._parts, self._labels, strict=True)
        return np.hstack([part.draw(streams.child(label) if label else streams) for part, label in pairs])

    def covariance_times(self, vectors: Floats) -> Floats:
        return np.hstack([part.covariance_times(share) for part, share in self._split(vectors)])

    def parameters(self, states: Floats) -> Floats:
        rows = np.hstack([part.parameters(share) for part, share in self._split(states)])
        for link in self._links:
            link.apply(rows)
        return rows

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        jacobian = jacobian.copy()
        for link in reversed(self._links):
            np.add.at(jacobian.T, link.sources, link.slope * jacobian[..., link.place].T)
            jacobian[..., link.place] *= link.kept
        pairs = zip(self._split(states), self._parameters, strict=True)
        pulled = [part.pull_back(share, jacobian[..., place]) for (part, share), place in pairs]
        return np.concatenate(pulled, axis=-1)

    def moments(self) -> tuple[Floats, Floats]:
        mean, std = np.hstack([part.moments() for part in self._parts])
        for link in self._links:
            link.apply(mean)
            std[link.place] = np.hypot(link.kept * std[link.place], link.slope * std[link.sources])
        return mean, std


def fields_of(prior: Prior) -> tuple[NamedField, ...]:
    """Return all the fields of a prior, the main one first."""
    return all_fields(prior.grid, prior.fields if isinstance(prior, Joint) else ())


def _places(sizes: Sequence[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))
