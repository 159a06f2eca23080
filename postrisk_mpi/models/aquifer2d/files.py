"""The aquifer as input for MODFLOW and MT3D-USGS.

FloPy writes the packages once. From one run to the next only the transmissivity changes, which lies in a file
of its own. Three name files share the packages: the pumping test, the flow without wells, and the transport.
Flow is solved by DE4, which is direct, and iterates only to make up for its single precision. That fails
where transmissivity spans some ten orders of magnitude, so each flow model has a twin that uses the slower
PCG.
"""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer, Transport
from postrisk_mpi.models.failures import RunFailed

if TYPE_CHECKING:
    from flopy.modflow import Modflow
    from flopy.mt3d import Mt3dms

PUMPING, FLOW, TRANSPORT = "pumping.nam", "flow.nam", "transport.nam"
TRANSMISSIVITY = "transmissivity.bin"
HEADS, LINK, FLOW_LISTING = "flow.hds", "flow.ftl", "flow.list"
BREAKTHROUGH, CONCENTRATIONS, TRANSPORT_LISTING = "MT3D001.OBS", "MT3D001.UCN", "transport.list"
GCG_ITERATIONS = 500

_BTN = "transport.btn"
_BINARY = f"OPEN/CLOSE {TRANSMISSIVITY} 1.0 (BINARY) -1"
_LOG_RANGE = 40.0  # MODFLOW multiplies two transmissivities in single precision, and goes on if that gives 0
_MOST_STEPS = 999_999_999  # MXSTRN must never bite: the fields with most steps are the hazardous ones
_FEWEST_STEPS = 100  # where the water hardly moves, the Courant number alone would allow a single step
_README = """\
One realisation of the aquifer, for MODFLOW-2005 or MODFLOW-NWT. Units are metres and seconds.
transmissivity.txt holds the field, in m2/s. If a flow model does not converge, run its -pcg.nam twin.

The pumping test, with heads in flow.hds:
    mfnwt pumping.nam
"""
_README_TRANSPORT = """
Transport without wells, with the receptor's concentrations in MT3D001.OBS and the last plume in MT3D001.UCN:
    mfnwt flow.nam
    mt3dusgs transport.nam
"""


@dataclass(frozen=True)
class Files:
    """The text of every input file but the transmissivity, by name."""

    texts: dict[str, str]

    def write(self, folder: Path) -> None:
        for name, text in self.texts.items():
            (folder / name).write_text(text, encoding="ascii")

    def write_period(self, folder: Path, transport: Transport, days: float) -> None:
        """Make the transport end after `days`."""
        (folder / _BTN).write_text(_with_period(self.texts[_BTN], transport, days), encoding="ascii")


def build_files(aquifer: Aquifer) -> Files:
    import flopy

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # FloPy looks for executables that it will not run
        flow = _flow_model(flopy.modflow, aquifer, folder)
        flow.write_input(check=False)
        if aquifer.transport:
            _transport_model(flopy.mt3d, flow, aquifer, aquifer.transport, folder).write_input()
        texts = {path.name: path.read_text() for path in sorted(Path(folder).iterdir())}

    names = texts.pop(FLOW).splitlines(keepends=True)
    for name, unused in [(PUMPING, "LMT6"), *([(FLOW, "WEL")] if aquifer.transport else [])]:
        texts[name] = "".join(line for line in names if not line.startswith((unused, "PCG")))
        texts[with_pcg(name)] = "".join(line for line in names if not line.startswith((unused, "DE4")))
    if aquifer.transport:
        texts[_BTN] = _with_period(texts[_BTN], aquifer.transport, aquifer.transport.horizon)
    texts["flow.bcf"] = _replace_end(texts["flow.bcf"], 1, _BINARY)
    texts["flow.bas"] = _basic_package(aquifer)
    return Files(texts)


def with_pcg(name_file: str) -> str:
    return name_file.replace(".nam", "-pcg.nam")


def transmissivity(aquifer: Aquifer, parameters: Floats) -> Floats:
    """The field of one parameter set, as (row, column) in m2/s."""
    field = parameters[: aquifer.rows * aquifer.columns]
    if not np.abs(field).max() <= _LOG_RANGE:
        raise RunFailed("field out of range", f"ln T must lie between {-_LOG_RANGE:g} and {_LOG_RANGE:g}.")
    return np.exp(field).reshape(aquifer.shape)


def export_folder(aquifer: Aquifer, parameters: Floats, folder: Path) -> None:
    """Write one parameter set as a model that runs on its own, all in text. Needs no executable."""
    field = transmissivity(aquifer, parameters).astype(np.float32)
    texts = build_files(aquifer).texts
    texts["flow.bcf"] = texts["flow.bcf"].replace(_BINARY, "OPEN/CLOSE transmissivity.txt 1.0 (FREE) -1")
    texts["README.txt"] = _README + (_README_TRANSPORT if aquifer.transport else "")
    folder.mkdir(parents=True, exist_ok=True)
    Files(texts).write(folder)
    np.savetxt(folder / "transmissivity.txt", field, fmt="%.8E")


def _flow_model(modflow: ModuleType, aquifer: Aquifer, folder: str) -> "Modflow":
    model = modflow.Modflow("flow", model_ws=folder, exe_name=None)
    modflow.ModflowDis(
        model, 1, *aquifer.shape, delr=aquifer.dx, delc=aquifer.dy, top=aquifer.thickness, botm=0.0, itmuni=1
    )
    held = np.ones(aquifer.shape, int)
    held[:, [0, -1]] = -1
    modflow.ModflowBas(model, ibound=held)
    modflow.ModflowBcf(model, laycon=0, tran=1.0)
    if aquifer.wells:
        modflow.ModflowWel(model, stress_period_data={0: [[0, *w.cell, w.rate] for w in aquifer.wells]})
    modflow.ModflowDe4(model, itmx=50, ifreq=1, mutd4=1, hclose=1e-6)
    modflow.ModflowPcg(model, mxiter=20, iter1=2000, hclose=1e-9, rclose=1e-9, relax=0.97, mutpcg=1)
    modflow.ModflowOc(model, stress_period_data={(0, 0): ["save head"]})
    if aquifer.transport:
        modflow.ModflowLmt(model, output_file_name=LINK)
    return model


def _transport_model(
    mt3d: ModuleType, flow: "Modflow", aquifer: Aquifer, transport: Transport, folder: str
) -> "Mt3dms":
    def everywhere(value: float) -> Floats:
        """FloPy gives a constant four digits here, and an array seven."""
        return np.full((1, *aquifer.shape), value)

    model = mt3d.Mt3dms(
        "transport", modflowmodel=flow, model_ws=folder, version="mt3d-usgs", exe_name=None, ftlfilename=LINK
    )
    held = np.ones((1, *aquifer.shape), int)
    initial = everywhere(0.0)
    held[..., 0] = -1
    initial[..., 0] = transport.source_concentration
    mt3d.Mt3dBtn(
        model,
        delr=np.full(aquifer.columns, aquifer.dx),
        delc=np.full(aquifer.rows, aquifer.dy),
        htop=everywhere(aquifer.thickness)[0],
        dz=everywhere(aquifer.thickness),
        prsity=everywhere(transport.porosity),
        icbund=held,
        sconc=initial,
        obs=[(0, *cell) for cell in transport.receptor],
        chkmas=False,
        tunit="S",
    )
    mt3d.Mt3dAdv(model, mixelm=-1, percel=1.0)  # TVD at Courant number 1
    mt3d.Mt3dDsp(
        model,
        al=everywhere(transport.dispersivity),
        trpt=np.array([transport.transverse_ratio]),
        dmcoef=np.array([[transport.diffusion]]),
    )
    mt3d.Mt3dSsm(model)
    mt3d.Mt3dGcg(model, iter1=GCG_ITERATIONS, cclose=transport.solver_tolerance)
    return model


def _basic_package(aquifer: Aquifer) -> str:
    """With repeat counts: reading FloPy's two full arrays would take a fifth of a run."""
    inner = aquifer.columns - 2
    left = aquifer.head_left
    right = aquifer.head_right
    lines = [
        "FREE",
        "INTERNAL 1 (FREE) -1",
        *[f"-1 {inner}*1 -1"] * aquifer.rows,
        "-1E30",
        "INTERNAL 1.0 (FREE) -1",
        *[f"{left:.9G} {inner}*{(left + right) / 2:.9G} {right:.9G}"] * aquifer.rows,
    ]
    return "\n".join(lines) + "\n"


def _with_period(btn: str, transport: Transport, days: float) -> str:
    """Write the last two lines: FloPy overruns PERLEN's ten characters, and 7313242 s becomes 7.3 s."""
    period = f"{_field(days * DAY)}{1:10d}{1:10d}"
    steps = f"{_field(transport.horizon * DAY / _FEWEST_STEPS)}{_MOST_STEPS:10d}{1:10d}{0:10d}"
    return _replace_end(btn, 2, f"{period}\n{steps}")


def _field(value: float) -> str:
    """A positive number in ten characters, with as many digits as fit."""
    texts = (
        np.format_float_scientific(value, digits, exp_digits=1).replace("e+", "e") for digits in (6, 5, 4)
    )
    return next(text for text in texts if len(text) <= 10).upper().rjust(10)


def _replace_end(text: str, count: int, ending: str) -> str:
    return "\n".join([*text.splitlines()[:-count], ending, ""])
