"""How many digits of each value reach the model.

With PRECIS single, the default, they are seven, as pyEMU writes them. A model that is solved to a loose
tolerance can answer to the eighth digit, so only then does a parameter set give the same result in both.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.pest.parameters import Parameters
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.priors.base import Prior

_SMALLEST_SPREAD = 0.01  # of a value: seven digits then give ten thousand steps to a standard deviation


def _is_double(control: ControlFile) -> bool:
    words = [control.options["precis"].text] if "precis" in control.options else []
    if section := control.sections.get("control data"):
        words += [word for line in section.lines[2:3] for word in line.words]
    return "double" in map(str.lower, words)


def _rounded(parameters: Parameters, single: Ints, adjustable: Floats) -> Floats:
    values = parameters.for_model(adjustable)
    values[single] = [float(f"{value:.6e}") for value in values[single].tolist()]
    return values


def model_values(control: ControlFile, parameters: Parameters, prior: Prior) -> Callable[[Floats], Floats]:
    """From one row to the values for the templates. Those that vary little or not at all keep all digits."""
    centre, spread = prior.parameters(np.zeros((1, prior.size)))[0], prior.moments()[1]
    usual, shifted = parameters.for_model(centre), parameters.for_model(centre + spread)
    single = (np.abs(shifted - usual) > _SMALLEST_SPREAD * np.abs(usual)) & (not _is_double(control))
    return partial(_rounded, parameters, np.flatnonzero(single))
