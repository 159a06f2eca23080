"""Calling a user's vectorised function so that no row's result depends on its batch, down to the last bit.

A matrix product rounds differently for different numbers of rows, and sometimes by a row's position. So the
result is *defined* by calls on blocks of exactly REFERENCE rows, padded with copies; or on single rows, if a
probe with fixed inputs finds that position matters even then. Other powers of two save padding or calls, and
each is used only after it has given the same bits on the probe.
"""

from collections.abc import Callable

import numpy as np

from postrisk_mpi.arrays import Floats

REFERENCE = 32
_PROBE_AFTER = 64  # a larger block is probed after this many times its rows have been served


class Blocks:
    """`probe` holds REFERENCE parameter sets, the same on every rank."""

    def __init__(self, function: Callable[[Floats], Floats], probe: Floats) -> None:
        self._function = function
        self._probe = probe
        self._expected = function(probe)
        self._served = 0
        self.position_free = all(self._agrees(REFERENCE, shift) for shift in (1, 7, 13, 22))
        # Results that are mostly alike, such as zeros or failures, would agree by accident.
        self._can_probe = len(np.unique(np.nan_to_num(self._expected), axis=0)) > REFERENCE // 2
        self._allowed = {REFERENCE: True}

    def __call__(self, parameters: Floats) -> Floats:
        values = np.empty((len(parameters), *self._expected.shape[1:]))
        start = 0
        while start < len(parameters):
            size = self._size(len(parameters) - start)
            block = parameters[start : start + size]
            rows = len(block)
            padded = block if rows == size else block[np.arange(size) % rows]
            values[start : start + rows] = self._function(padded)[:rows]
            start += rows
        self._served += len(parameters)
        return values

    def _size(self, rows: int) -> int:
        """Return the largest allowed block that `rows` fill, or else the smallest that holds them."""
        if not self.position_free:
            return 1
        size = 1 << rows.bit_length() - 1
        if size >= REFERENCE:
            while not self._allows(size):
                size //= 2
        elif not (self._allows(size) and self._allows(rows & -rows)):
            size = 1 << (rows - 1).bit_length()
            while not self._allows(size):
                size *= 2
        return size

    def _allows(self, size: int) -> bool:
        if size not in self._allowed:
            if not self._can_probe or (size > REFERENCE and self._served < _PROBE_AFTER * size):
                return False
            shifts = range(0, REFERENCE, size) if size < REFERENCE else (0, 11)
            self._allowed[size] = all(self._agrees(size, shift) for shift in shifts)
        return self._allowed[size]

    def _agrees(self, size: int, shift: int) -> bool:
        """Return whether the probe's rows give the same bits in a block of this size, rotated by `shift`."""
        rows = (np.arange(size) + shift) % REFERENCE
        return np.array_equal(self._function(self._probe[rows]), self._expected[rows], equal_nan=True)
