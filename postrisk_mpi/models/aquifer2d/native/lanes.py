"""Arithmetic across the lanes of one vector, for kernels whose lanes all belong to one field."""

from typing import Any

from llvmlite import ir

from postrisk_mpi.numerics.simd import intrinsic


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The sum of a vector's lanes, by halves."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = builder.extract_value(args[0], 0)
        while half := vector.type.count // 2:
            picks = (ir.VectorType(ir.IntType(32), half)(list(range(n, n + half))) for n in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return value.number(value), lower
