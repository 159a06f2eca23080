"""Make the sample run folders of a format version: python tests/store/formats/make.py NAME

Run it once, when a stored format gets a new version. The samples of earlier versions stay as they are.
"""

import contextlib
import dataclasses
import os
import signal
import sys
from pathlib import Path
from unittest.mock import patch

HERE = Path(__file__).resolve().parent
MODEL = """\
def forward(field):
    return [field[0, 0], field[2, 3]]


def quantity(field):
    return field.mean()
"""
# The program's own moves, with all that they have learned.
LEARNING = {"sampler": {"particles": 100}}
sys.path.insert(0, str(HERE.parent.parent))


def stop_in_second_stage(line):
    if "risk 1:" in line:
        os.kill(os.getpid(), signal.SIGUSR1)


def stop_within_a_level(admit):
    def stopping(metropolis, *arguments):
        if metropolis.target.score is not None:
            os.kill(os.getpid(), signal.SIGUSR1)
        return admit(metropolis, *arguments)

    return stopping


if __name__ == "__main__":
    import toy

    import postrisk_mpi
    from postrisk_mpi.smc.execution.metropolis import Metropolis
    from postrisk_mpi.store.folder import Folder
    from postrisk_mpi.store.identity import read_identity, write_identity

    home = HERE / sys.argv[1]
    home.mkdir()
    case = toy.write(home)
    (home / "model.py").write_text(MODEL)
    postrisk_mpi.run(case, home / "complete")
    with contextlib.suppress(postrisk_mpi.Stopped):
        postrisk_mpi.run(case, home / "stopped", progress=stop_in_second_stage)
    within = patch.object(Metropolis, "admit", stop_within_a_level(Metropolis.admit))
    with contextlib.suppress(postrisk_mpi.Stopped), within:
        postrisk_mpi.run(case, home / "learning", overrides=LEARNING)
    for name in ("complete", "stopped", "learning"):
        folder = Folder(home / name)
        folder.log.unlink()
        write_identity(folder, dataclasses.replace(read_identity(folder), case_file=None))
