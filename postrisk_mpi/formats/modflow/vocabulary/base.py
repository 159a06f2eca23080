"""The three classes of words, and a word that a user must hear about."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

LEFT_OUT = "is left out"
KEEPS_FLOWS = "keeps the flows that it has in a run of the model as it stands"


@dataclass(frozen=True)
class Remark:
    """A reported or an unknown word, and where it stands in the user's files."""

    word: str
    origin: Path
    line: int
    in_twin: str | None  # what the twin does with it, as the end of a sentence; None for an unknown word
    frames_model: bool = False  # its file gives the grid, the time or the initial values

    @property
    def approximation(self) -> str:
        """The sentence with which `check` names the word."""
        return f"{self.word} in {self.origin.name} {self.in_twin or 'is unknown, and is left out'}."


@dataclass(frozen=True)
class Words:
    """The words of one kind of file, in upper case. Blanks separate the understood and the harmless."""

    understood: str = ""
    harmless: str = ""
    reported: Mapping[str, str] = field(default_factory=dict)  # each with what the twin does

    def __or__(self, other: "Words") -> "Words":
        return Words(
            f"{self.understood} {other.understood}",
            f"{self.harmless} {other.harmless}",
            {**self.reported, **other.reported},
        )

    def __contains__(self, word: str) -> bool:
        return word in self.reported or word in self.understood.split() or word in self.harmless.split()

    def remarks(self, lines: Mapping[str, int], origin: Path, frames_model: bool = False) -> list[Remark]:
        """Return a remark for each word that is reported or unknown. `lines` has the line of each word."""
        return [
            Remark(word, origin, line, self.reported.get(word), frames_model)
            for word, line in lines.items()
            if word in self.reported or word not in self
        ]


def left_out(words: str) -> dict[str, str]:
    return dict.fromkeys(words.split(), LEFT_OUT)
