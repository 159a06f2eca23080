"""Reading a user's flow and transport models, whichever program they are written for."""

import re
from pathlib import Path

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow import mf6_versions
from postrisk_mpi.formats.modflow.bundle import Bundle, Stage
from postrisk_mpi.formats.modflow.simulation import NAME_FILE, Member, Simulation
from postrisk_mpi.models.modflow.mf6 import Gwt, Modflow6
from postrisk_mpi.models.modflow.mf2005 import Modflow2005
from postrisk_mpi.models.modflow.mt3d import Mt3d
from postrisk_mpi.models.versions import describe

_BLOCKS = re.compile(rb"^[ \t]*begin[ \t]", re.IGNORECASE | re.MULTILINE)
_SECOND = "transport/"  # the folder of a second simulation, whose name file has the same name as the first's


def read_flow(folder: Path, name_file: Path, mf6: Path | None = None) -> Modflow2005 | Modflow6:
    """`mf6` is the program for a simulation of MODFLOW 6, whose files are read as its version reads them."""
    folders = (name_file.parent, folder)
    if _is_simulation(name_file):
        stage = Stage(Bundle(), folders, version=mf6_versions.parse(describe(mf6).version if mf6 else None))
        return Modflow6(stage, stage.add(name_file, wish=NAME_FILE))
    stage = Stage(Bundle(), folders)
    return Modflow2005(stage, stage.add(name_file))


def read_transport(
    flow: Modflow2005 | Modflow6, folder: Path, path: Path | None, species: int, key: str
) -> Gwt | Mt3d | None:
    """Read the transport model with this name file, or else the one in the flow's simulation, if any."""
    bundle = flow.stage.bundle
    copy = path and flow.stage.inputs.get(path.resolve())  # if the flow's simulation has this file
    if path and not copy and not _is_simulation(path):
        stage = Stage(bundle, (path.parent, folder))
        if isinstance(flow, Modflow6):
            flow.feed_transport()
        return Mt3d(stage, stage.add(path), flow, species)
    if not isinstance(flow, Modflow6):
        if path:
            raise InputError(
                f"{key}.transport: {path} is not a name file of MT3D, which this flow model needs."
            )
        return None
    simulation = flow.simulation
    if path and not copy:
        stage = Stage(bundle, (path.parent, folder), _SECOND, flow.stage.version)
        simulation = Simulation(stage, stage.add(path, wish=NAME_FILE), flow.stage)
        flow.feed_transport()
    members = [member for member in simulation.members if member.kind == "GWT6"]
    if not members and not path:
        return None
    if len(flow.group.models) > 1:
        return Gwt(simulation, _one_for_each(flow, members, species, key), separate=False)
    members = [member for member in members if member.name_file == copy] or members
    if species > len(members):
        raise InputError(
            f"{key}.transport: the simulation has {len(members)} transport models (GWT6), not {species}."
        )
    return Gwt(simulation, [members[species - 1]], flow.feeds_transport)


def _one_for_each(flow: Modflow6, members: list[Member], species: int, key: str) -> list[Member]:
    """The transport model of this species that an exchange joins to each flow model."""
    chosen = []
    for model in flow.group.models:
        joined = {link.second for link in flow.simulation.exchanges if link.first == model.member.name}
        partners = [member for member in members if member.name in joined]
        if species > len(partners):
            raise InputError(
                f"{key}.transport: the flow model {model.member.name} has {len(partners)} transport models "
                f"(GWT6), not {species}. Each flow model needs one."
            )
        chosen.append(partners[species - 1])
    return chosen


def _is_simulation(path: Path) -> bool:
    probe = Stage(Bundle(), ())
    return bool(_BLOCKS.search(probe.bundle.files[probe.add(path)]))
