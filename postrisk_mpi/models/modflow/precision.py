"""Whether the five digits of MT3D's observation file are enough for a case.

They are for an ordinary plume in a run of a few periods. They are not where most digits go to
an offset: a short test after a long period, or a small rise above a background. Those cases are recorded
through the TOB package instead. The others keep the observation file, which every version of MT3D has, so
that their stored runs resume to the same bits.
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.formats.modflow.layout import FIVE_DIGITS
from postrisk_mpi.models.modflow.protocols import Transport

_OF_PERIOD = 2e-4  # the largest rounding of a time, as a share of its period
_OF_ERROR = 0.01  # the largest rounding of a concentration, as a share of an observation's error
_BACKGROUND = 1.0  # times the rise above it: from here on, rounding can pass 0.01 % of that rise
_NEAR = 0.1  # a threshold within this share of a plateau depends on the last digits


@dataclass(frozen=True)
class Question:
    """What a case asks of the concentrations."""

    thresholds: tuple[float, ...] = ()  # of a peak, or the detection limit of a breakthrough
    finest_error: float = np.inf  # the smallest ratio of an observation's std to its value


def five_digits_suffice(transport: Transport, cells: Ints, last_field: Floats, question: Question) -> bool:
    """Return whether the observation file will do for these cells.

    `last_field` holds the untouched model's last concentrations, whose median shows a background that has
    flowed in, and whose highest shows the source.
    """
    lengths = np.array([period.length for period in transport.timeline.periods])
    short_periods = (FIVE_DIGITS * transport.timeline.period_ends > _OF_PERIOD * lengths).any()
    precise_data = question.finest_error * _OF_ERROR < FIVE_DIGITS
    wet = last_field[~np.isnan(last_field)]
    starts = transport.start.ravel()[cells]
    ambient = float(np.median(transport.start[transport.active])) if transport.active.any() else 0.0
    background = ambient > _BACKGROUND * (wet.max(initial=ambient) - ambient)
    plateaus = np.append(np.quantile(wet, [0.5, 1.0]) if wet.size else wet, starts[starts != 0])
    near_plateau = any(
        (np.abs(plateaus - level) <= _NEAR * abs(level)).any() for level in question.thresholds
    )
    return not (short_periods or background or precise_data or near_plateau)
