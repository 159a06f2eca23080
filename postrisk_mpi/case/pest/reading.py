"""What the readers of a PEST project share."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.paths import resolve
from postrisk_mpi.formats.pest.sections import ControlFile
from postrisk_mpi.store.warning_codes import INPUT_LEFT_OUT


@dataclass
class Reading:
    control: ControlFile
    case_folder: Path
    ignored: frozenset[str]  # the words that the case says to go on without
    files: list[Path] = field(default_factory=list)  # matrices that have been read, which no model run needs
    notes: list[str] = field(default_factory=list)
    corrections: set[str] = field(default_factory=set)  # see `Context`

    def warn(self, text: str) -> None:
        """Unlike a note, it also stands beside the answer."""
        logging.getLogger("postrisk").warning("%s", text)

    def warn_left_out(self, text: str) -> None:
        """For a part of the prior or the errors that cannot be used. That is a grave warning."""
        logging.getLogger("postrisk").warning("%s", text, extra={"code": INPUT_LEFT_OUT})

    def key_file(self, key: str, name: str) -> Path:
        """A file that a key of the case names."""
        if not (path := resolve(self.case_folder, name)).is_file():
            raise InputError(
                f"model.{key}: there is no file {path}. Paths start from the case file's folder."
            )
        return path

    def option_file(self, key: str, name: str | None) -> Path | None:
        """The file that this key names, or else the control file's option of the same name."""
        if name is not None:
            return self.key_file(key, name)
        option = self.control.options.get(key)
        return option and self.control.existing(option.text, option.number)
