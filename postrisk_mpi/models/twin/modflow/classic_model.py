"""What the parts of the twin of MODFLOW-2005 and NWT share."""

from dataclasses import dataclass, field

from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Cells


@dataclass(frozen=True, eq=False)
class ClassicModel:
    flow: Modflow2005
    cells: Cells
    sources: Sources
    notes: list[str] = field(default_factory=list)  # what the twin approximates

    @property
    def periods(self) -> int:
        return len(self.flow.layout.timeline.periods)

    def note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
