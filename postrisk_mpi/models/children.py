"""Keep a request to stop the job from changing the result of a Python model that starts other processes.

Launchers and queues send their signals to those processes too. The warning signals are blocked while the
model runs, which its children inherit. SIGTERM and SIGINT cannot be, as models end their own children with
them, and a shell may unblock the others. So a call that a signal may have disturbed is made again.
"""

import contextlib
import resource
import signal
from collections.abc import Callable, Iterator

from postrisk_mpi.errors import TIME_LIMIT, ModelCodeError
from postrisk_mpi.models.base import Runs
from postrisk_mpi.parallel.stop import WARNING_SIGNALS, StopRequest

_MOST_CALLS = 3


@contextlib.contextmanager
def warnings_blocked() -> Iterator[None]:
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, WARNING_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _ended_children() -> int:
    """Return a number that rises whenever a child has ended."""
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_minflt


def undisturbed(call: Callable[[], Runs]) -> Runs:
    """Return the outcome of a call that no signal can have disturbed, or else that of the last try.

    A first failure with a child is repeated even without a signal, which may have hit the child first.
    """
    for number in range(1, _MOST_CALLS + 1):
        signals = StopRequest.received
        children = _ended_children()
        outcome: Runs | ModelCodeError
        try:
            with warnings_blocked():
                outcome = call()
        except ModelCodeError as error:
            outcome = error
        failed = not isinstance(outcome, Runs) or any(cause != TIME_LIMIT for cause in outcome.causes)
        signalled = StopRequest.received != signals
        had_child = _ended_children() != children
        disturbed = signalled and (failed or had_child)
        if not (disturbed or (number == 1 and failed and had_child)):
            break
    if isinstance(outcome, Runs):
        return outcome
    raise outcome
