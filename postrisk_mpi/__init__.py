"""Posterior probabilities of rare groundwater hazards.

The names in `__all__` are the Python API. Each is imported when it is first used, so importing the package
starts neither MPI nor NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__all__ = [
    "Data",
    "InputError",
    "RunError",
    "RunFailed",
    "Stopped",
    "Summary",
    "estimate",
    "read_summary",
    "run",
]

if TYPE_CHECKING:
    from postrisk_mpi.errors import InputError, RunError
    from postrisk_mpi.job.api import Stopped, estimate, read_summary, run
    from postrisk_mpi.job.objects import Data
    from postrisk_mpi.models.failures import RunFailed
    from postrisk_mpi.store.summary import Summary

_HOMES = {
    "Data": "job.objects",
    "InputError": "errors",
    "RunError": "errors",
    "RunFailed": "models.failures",
    "Summary": "store.summary",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'job.api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
