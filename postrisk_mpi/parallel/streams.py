"""Counter-based random streams: a number depends on what it is for, never on which rank draws it or when.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011). Its key is a hash of labels such as seed,
repeat, stage and level. Its counter holds the position in the stream, the particle's slot and the step.
A stream has no state: asking twice gives the same numbers, so each use takes its own `child`.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.numerics.compiled import kernel

Label = int | str


def _hash(*labels: Label) -> int:
    text = "/".join(map(str, labels)).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


@dataclass(frozen=True, eq=False)
class Streams:
    """One stream for each of `slots`."""

    key: int  # 64 bits
    slots: Ints
    step: int = 0

    @staticmethod
    def of(slots: ArrayLike, *labels: Label) -> "Streams":
        """Return the streams of these slots under a seed and any further labels."""
        return Streams(_hash(*labels), np.ascontiguousarray(slots, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Streams":
        return self.of_slots(self.slots[rows])

    def of_slots(self, slots: Ints) -> "Streams":
        """Return the streams of other slots under the same labels."""
        return Streams(self.key, np.ascontiguousarray(slots), self.step)

    def child(self, *labels: Label) -> "Streams":
        """Return streams independent of these, for one named use."""
        return Streams(_hash(self.key, *labels), self.slots, self.step)

    def at(self, step: int) -> "Streams":
        return Streams(self.key, self.slots, step)

    def uniform(self, count: int = 1) -> Floats:
        """Return a row of `count` numbers in the open interval (0, 1) from each stream."""
        return _uniform(np.uint64(self.key), self.slots, self.step, count)

    def normal(self, count: int = 1) -> Floats:
        """Return a row of `count` standard normal numbers from each stream."""
        return _normal(np.uint64(self.key), self.slots, self.step, count)


@kernel(inline="always")
def philox(key: Any, first: Any, second: Any, third: Any, fourth: Any) -> tuple[Any, Any, Any, Any]:
    """Return four random 32-bit words, each held in a uint64, for a 64-bit key and four counter words."""
    low = np.uint64(0xFFFFFFFF)
    half = np.uint64(32)
    a, b, c, d = np.uint64(first), np.uint64(second), np.uint64(third), np.uint64(fourth)
    key_a, key_c = key & low, key >> half
    for _ in range(10):
        product_a, product_c = (a & low) * np.uint64(0xD2511F53), (c & low) * np.uint64(0xCD9E8D57)
        a, b = (product_c >> half) ^ b ^ key_a, product_c & low
        c, d = (product_a >> half) ^ d ^ key_c, product_a & low
        key_a, key_c = (key_a + np.uint64(0x9E3779B9)) & low, (key_c + np.uint64(0xBB67AE85)) & low
    return a, b, c, d


@kernel(inline="always")
def _uniform_pair(key: np.uint64, position: int, slot: int, step: int) -> tuple[float, float]:
    """Return two numbers of 52 random bits each, in the middle of their intervals, so never 0 or 1."""
    a, b, c, d = philox(key, position, slot, step & 0xFFFFFFFF, step >> 32)
    up, down = np.uint64(20), np.uint64(12)
    return (np.int64(a << up | b >> down) + 0.5) * 2.0**-52, (np.int64(c << up | d >> down) + 0.5) * 2.0**-52


@kernel()
def _uniform(key: np.uint64, slots: Ints, step: int, count: int) -> Floats:
    out = np.empty((len(slots), count))
    for row in range(len(slots)):
        for column in range(0, count, 2):
            out[row, column], second = _uniform_pair(key, column // 2, slots[row], step)
            if column + 1 < count:
                out[row, column + 1] = second
    return out


@kernel()
def _normal(key: np.uint64, slots: Ints, step: int, count: int) -> Floats:
    """Return (slots, count) numbers, two from each uniform pair by the Box-Muller transform."""
    out = np.empty((len(slots), count))
    for row in range(len(slots)):
        for column in range(0, count, 2):
            first, second = _uniform_pair(key, column // 2, slots[row], step)
            radius, angle = math.sqrt(-2.0 * math.log(first)), 2.0 * math.pi * second
            out[row, column] = radius * math.cos(angle)
            if column + 1 < count:
                out[row, column + 1] = radius * math.sin(angle)
    return out
