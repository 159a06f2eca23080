"""The `postrisk` command: listen for signals, parse, call, and turn the outcome into an exit status.

The order matters. A queue may signal a job that is still loading its libraries, so nothing heavy is imported
before the handlers are set.
"""

import os
import sys
from collections.abc import Sequence

from postrisk_mpi.cli import output
from postrisk_mpi.parallel.stop import StopRequest

_STOPPABLE = ("run", "mcmc")
_WITHOUT_MPI = ("status", "report", "pool", "init")  # for login nodes, where MPI may not be able to start


def main(words: Sequence[str] | None = None) -> None:
    words = sys.argv[1:] if words is None else list(words)
    stop = StopRequest()
    if words and words[0] in _STOPPABLE:
        stop.listen()
    output.protect()

    from postrisk_mpi.cli import commands
    from postrisk_mpi.cli.parser import build_parser
    from postrisk_mpi.errors import InputError, PostriskError
    from postrisk_mpi.parallel import launch
    from postrisk_mpi.parallel.hosts import host_name

    launch.prepare()
    try:
        parser = build_parser()
        arguments = parser.parse_args(words)
        if arguments.command is None:
            launch.fail(parser.format_help().rstrip(), 2)
        if arguments.command in _WITHOUT_MPI:
            os.environ["MPI4PY_RC_INITIALIZE"] = "0"
        if arguments.command in _STOPPABLE:
            status = commands.run(arguments, stop)
        else:
            status = getattr(commands, arguments.command)(arguments)
        stop.ignore()
        launch.leave(status or 0)
    except PostriskError as error:
        launch.fail(f"postrisk: {error}", 2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        launch.fail("postrisk: interrupted.", 1)
    except MemoryError as error:
        launch.fail(
            f"postrisk: out of memory on {host_name()}{f' ({error})' if str(error) else ''}. Ask for more "
            "memory or more nodes. A run goes on from its last checkpoint.",
            1,
        )
