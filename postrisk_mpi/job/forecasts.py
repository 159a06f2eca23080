"""The scales of a joined hazard, which come from the posteriors of the forecasts that it joins."""

import contextlib
from collections.abc import Mapping

from postrisk_mpi.case.joined import JoinedModel, scale_of
from postrisk_mpi.store import files, retries
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.netcdf import read_netcdf

VERSION = 1


def joined_scales(
    model: JoinedModel, folder: Folder, goal: str, folders: Mapping[str, Folder]
) -> list[float]:
    """Return the scale of each member's quantity.

    They are stored, since the particles' quantities rest on them while the members may get more repeats.
    """
    path = folder.checkpoints / "scales.json"
    with contextlib.suppress(FileNotFoundError):
        stored = files.unseal(retries.read_bytes(path), path, VERSION)
        if stored["goal"] == goal:
            return list(stored["scales"])
    scales = []
    for name, hazard in model.hazards.items():
        posterior = read_netcdf(folders[name].results).posterior
        scales.append(scale_of(hazard, posterior.quantity[: posterior.chains[0].count]) if posterior else 1.0)
    folder.make_checkpoints()
    files.write_text(path, files.seal({"goal": goal, "scales": scales}, VERSION))
    return scales
