"""Arrays with one column (*lane*) for each parameter set of a batch, which kernels treat as one vector.

No arithmetic mixes lanes, so a set's result does not depend on the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import Pointer, Simd, intrinsic

LANES = 8


def zeros(*shape: int) -> Floats:
    """An array of this shape and then the lanes, aligned with the cache lines."""
    size = LANES * int(np.prod(shape))
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(*shape, LANES)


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
    if any(array.layout != "C" for array in arrays):
        return None
    item = Simd(types.float64, 1, LANES)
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
    def of(*parts: tuple[Any, Any, Any]) -> "Terms":
        """From triples of targets, sources and weights, which are broadcast. Zero weights are left out."""
        every = [(0, 0, 0.0), *parts]
        flat = [[one.ravel() for one in np.broadcast_arrays(*part)] for part in every]
        targets, sources, weights = (np.concatenate(column) for column in zip(*flat, strict=True))
        kept = weights != 0
        return Terms(targets[kept].astype(np.int64), sources[kept].astype(np.int64), weights[kept])

    def add(self, source: Floats, target: Floats) -> None:
        _add(self.targets, self.sources, self.weights, source, target)

    def pull_back(self, by_target: Floats, by_source: Floats) -> None:
        _add(self.sources, self.targets, self.weights, by_target, by_source)


@kernel()
def _add(targets: Ints, sources: Ints, weights: Floats, source_rows: Floats, target_rows: Floats) -> None:
    source, target = vectors(source_rows), vectors(target_rows)
    for term in range(len(weights)):
        target[targets[term]] += weights[term] * source[sources[term]]
