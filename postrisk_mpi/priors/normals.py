"""The numbers of `Streams.normal`, equal up to rounding, in a loop that the compiler vectorises.

A field takes thousands of normals, and calls to the library's logarithm and sine would keep the loop scalar.
Here Box and Muller's transform uses series that are exact to double precision on a reduced argument.
"""

import math

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.parallel.streams import philox

_ATANH = tuple(2.0 / (2 * k + 1) for k in reversed(range(10)))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))
_ONE = 0x3FF0000000000000  # the bits of 1.0
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½


@kernel(inline="always")
def _uniform(high: np.uint64, low: np.uint64) -> float:
    """Return the middle of one of 2^52 equal parts of (0, 1)."""
    bits = np.uint64(high << np.uint64(20) | low >> np.uint64(12) | np.uint64(_ONE))
    return float(bits.view(np.float64) - (1.0 - 2.0**-53))


@kernel(inline="always")
def _logarithm(value: float) -> float:
    """With value = 2^e m and m within [√½, √2): e ln 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = 0.0
    for coefficient in _ATANH:
        series = series * (ratio * ratio) + coefficient
    return float(np.int32(exponent) * math.log(2.0) + ratio * series)


@kernel(inline="always")
def _turn(share: float) -> tuple[float, float]:
    """Return the cosine and sine of a share of a full turn."""
    quarters = np.floor(4.0 * share + 0.5)
    angle = (4.0 * share - quarters) * (math.pi / 2.0)
    sine = cosine = 0.0
    for coefficient in _SINE:
        sine = sine * (angle * angle) + coefficient
    for coefficient in _COSINE:
        cosine = cosine * (angle * angle) + coefficient
    # The whole quarters of the turn, as a power of i. A branch would keep the loop scalar.
    real = abs(quarters - 2.0) - 1.0
    imaginary = (2.0 - quarters) * (abs(quarters - 2.0) == 1.0)
    return real * cosine - imaginary * sine * angle, imaginary * cosine + real * sine * angle


@kernel(fastmath={"contract"})
def fill_normals(key: np.uint64, slot: int, step: int, position: int, first: Floats, second: Floats) -> None:
    """Write a stream's pairs of normals, from pair number `position` on, into `first` and `second`."""
    for index in range(len(first)):
        a, b, c, d = philox(key, position + index, slot, step & 0xFFFFFFFF, step >> 32)
        first[index], second[index] = _uniform(a, b), _uniform(c, d)
    for index in range(len(first)):
        first[index] = math.sqrt(-2.0 * _logarithm(first[index]))
    for index in range(len(first)):
        cosine, sine = _turn(second[index])
        first[index], second[index] = first[index] * cosine, first[index] * sine
