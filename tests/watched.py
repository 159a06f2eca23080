"""Executables that note each of their calls, and small cases that run them."""

import os
from collections import Counter

import faults
from models.modflow import strips

from postrisk_mpi.models.executables import find_executable

# The folders in which the sampler's runs are made. The proof, plumes and the like have others.
SAMPLING = ("model", "forecast")


class Wrappers:
    """Scripts in `folder`/bin, for model.bin, that call the real programs."""

    def __init__(self, folder, *names):
        self.bin = folder / "bin"
        self.log = folder / "calls"
        self.log.touch()
        for name in names:
            self.write(name)

    def write(self, name, *lines):
        """`lines` are run before the real program."""
        note = f'echo "{name} ${{PWD##*/}}" >> "{self.log}"'
        strips.script(self.bin, name, note, *lines, f'exec "{find_executable([name])}" "$@"')

    def calls(self, name, folders=None):
        places = Counter(tuple(line.split()) for line in self.log.read_text().splitlines())
        return sum(
            count
            for (program, place), count in places.items()
            if program == name and (folders is None or place in folders)
        )

    def stop_at_call(self, name, number):
        """Have that call send a stop signal to this process."""
        self.write(name, f'[ $(wc -l < "{self.log}") = {number} ] && kill -USR1 {os.getpid()}')


SOLVE = """awk '{ printf "%.17g %.17g\\n", $1 + $2, $1 - $2 }' in.txt > out.txt"""


def write_command_case(folder, *lines):
    """The simulator runs `lines`, with the parameters in $a and $b, and adds a line to the file `calls`."""
    faults.write_case(folder).write_text(faults.CASE.partition("[sampler]")[0] + "[sampler]\nbudget = 400\n")
    (folder / "calls").touch()
    note = f'echo run >> "{folder}/calls"'
    strips.script(folder / "model", "run.sh", note, "read a b < in.txt", *lines, SOLVE)
    return folder / "case.toml"
