"""Make the sample folders of guided runs: python tests/store/formats/make_guided.py NAME

Run it once, with the release that is to write them first on PYTHONPATH. The samples are never made again.
Each is named after its case in `ways.CASES` and the step within which it was stopped.
"""

import dataclasses
import itertools
import os
import signal
import sys
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).resolve().parent.parent.parent))

import toy
import ways

from postrisk_mpi.smc.guided.phases import GuidedPhase
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import read_identity, write_identity

STOPS = {
    "guided": ("temper", "level", "done"),
    "guided-fitted": ("learning runs", "pilot runs", "level runs", "done"),
}


def stopping_within(step):
    """Return a patch that stops the job after some of a step's work; for a level, with real runs waiting."""
    work, ticks = GuidedPhase.finish, itertools.count()

    def stopping(phase, state, pause):
        def signal_then_pause():
            if state.step == step and (state.waiting or step != "level") and next(ticks) == 1:
                os.kill(os.getpid(), signal.SIGUSR1)
            return pause()

        return work(phase, state, signal_then_pause)

    return patch.object(GuidedPhase, "finish", stopping)


if __name__ == "__main__":
    for name, steps in STOPS.items():
        for step in steps:
            folder = Folder(ways.FOLDER / sys.argv[1] / f"{name}.{step.replace(' ', '-')}")
            with stopping_within(step):
                toy.command(*ways.arguments(name), "--out", folder.path, "--quiet")
            folder.log.unlink()
            if step != "done":
                folder.results.unlink()
            write_identity(folder, dataclasses.replace(read_identity(folder), case_file=None))
