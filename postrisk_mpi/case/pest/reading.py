"""What the readers of a PEST project share: its files, the case's keys, and what they find on the way."""

import logging
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.pest.keys import PestSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.observations import ObservationList, read_observations
from postrisk_mpi.formats.pest.parameters import Parameters, read_parameters
from postrisk_mpi.formats.pest.sections import read_control
from postrisk_mpi.formats.pest.vocabulary import usual_name
from postrisk_mpi.store.warning_codes import INPUT_LEFT_OUT


@dataclass
class Findings:
    """What the rank that reads hands to the `Context` of every rank."""

    model_files: list[Path] = field(default_factory=list)  # all that a model run depends on
    matrices: list[Path] = field(default_factory=list)  # those that were read, which no model run needs
    notes: list[str] = field(default_factory=list)
    corrections: set[str] = field(default_factory=set)


class Reading:
    """Only one rank has it, so nothing may be added to its `context`."""

    def __init__(self, section: PestSection, context: Context) -> None:
        self.section = section
        self.context = context
        self.control = read_control(self.key_file("control", section.control))
        self.ignored = frozenset(usual_name(word.removeprefix("++")) for word in section.ignore)
        self.findings = Findings()

    @cached_property
    def parameters(self) -> Parameters:
        return read_parameters(self.control)

    @cached_property
    def observed(self) -> ObservationList:
        return read_observations(self.control)

    def note(self, text: str) -> None:
        self.findings.notes.append(text)

    def warn(self, text: str) -> None:
        """Unlike a note, it also stands beside the answer."""
        logging.getLogger("postrisk").warning("%s", text)

    def warn_left_out(self, text: str) -> None:
        """For a part of the prior or the errors that cannot be used. That is a grave warning."""
        logging.getLogger("postrisk").warning("%s", text, extra={"code": INPUT_LEFT_OUT})

    def key_file(self, key: str, name: str) -> Path:
        """Return the file that a key of the case names."""
        if not (path := self.context.path(name)).is_file():
            raise InputError(
                f"model.{key}: there is no file {path}. Paths start from the case file's folder."
            )
        return path

    def option_file(self, key: str) -> Path | None:
        """Return the file that this key names, or else the control file's option of the same name."""
        if (name := getattr(self.section, key)) is not None:
            return self.key_file(key, name)
        option = self.control.options.get(key)
        return option and self.control.existing(option.text, option.number)
