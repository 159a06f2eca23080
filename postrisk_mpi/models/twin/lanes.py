"""Arrays with one column (*lane*) for each parameter set of a batch, which kernels treat as one vector.

No arithmetic mixes lanes, so a set's result does not depend on the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numpy.typing import DTypeLike

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import Pointer, Simd, aligned, filled, intrinsic, magnitude

LANES = 8
ALL_LANES = np.ones(LANES, bool)
NO_LANES = np.zeros(LANES, bool)

Part = tuple[Ints | int, Ints | int, Floats | float]  # targets, sources and weights, which are broadcast


def zeros(*shape: int, number: DTypeLike = np.float64) -> Floats:
    """Return an array of this shape and then the lanes, aligned with the cache lines."""
    return aligned(np.zeros, (*shape, LANES), number)


def any_lane(chosen: Bools) -> bool:
    """Return `chosen.any()` in a fraction of its time, which counts in the loops of a small model."""
    return bool(np.count_nonzero(chosen))


@intrinsic
def vectors(_: Any, given: Any) -> Any:
    """In a kernel, the rows of a contiguous (rows, LANES) array as vectors. Indices are not checked.

    A tuple of such arrays gives a tuple.
    """
    several = isinstance(given, types.BaseTuple)
    arrays = list(given) if several else [given]
    if any(array.layout != "C" or array.dtype != arrays[0].dtype for array in arrays):
        return None
    item = Simd(arrays[0].dtype, 1, LANES)
    rows = Pointer(item, item)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for at, array in enumerate(arrays):
            value = builder.extract_value(args[0], at) if several else args[0]
            data = context.make_array(array)(context, builder, value).data
            pointers.append(builder.bitcast(data, context.get_value_type(rows)))
        return context.make_tuple(builder, signature.return_type, pointers) if several else pointers[0]

    return (types.UniTuple(rows, len(arrays)) if several else rows)(given), lower


@dataclass(frozen=True, eq=False)
class Terms:
    """A sparse linear map between arrays of lanes: target[targets] += weights * source[sources]."""

    targets: Ints
    sources: Ints
    weights: Floats

    @staticmethod
    def of(*parts: Part) -> "Terms":
        """Return the sum of some parts. Zero weights are left out."""
        flat = [map(np.ravel, np.broadcast_arrays(*part)) for part in [(0, 0, 0.0), *parts]]
        targets, sources, weights = (np.concatenate(column) for column in zip(*flat, strict=True))
        kept = weights != 0
        return Terms(targets[kept].astype(np.int64), sources[kept].astype(np.int64), weights[kept])

    def add(self, source: Floats, target: Floats) -> None:
        _add(self.targets, self.sources, self.weights, source, target)

    def pull_back(self, by_target: Floats, by_source: Floats) -> None:
        """Apply the transposed map: add the target's weights to the source's."""
        _add(self.sources, self.targets, self.weights, by_target, by_source)


def nonzero_lanes(values: Floats, less: Floats | None = None) -> Bools:
    """Return `(values - less).any(axis=0)` in a fraction of its time."""
    total = np.empty(LANES)
    _sum_sizes(values, values if less is None else less, float(less is not None), total)
    return total != 0


@kernel()
def _sum_sizes(values: Floats, less: Floats, share: float, result: Floats) -> None:
    total = filled(vectors(values), 0.0)
    for at in range(len(values)):
        total += magnitude(vectors(values)[at] - share * vectors(less)[at])
    vectors(result)[0] = total


@kernel()
def _add(targets: Ints, sources: Ints, weights: Floats, *arrays: Floats) -> None:
    source, target = vectors(arrays)
    for term in range(len(weights)):
        target[targets[term]] += weights[term] * source[sources[term]]
