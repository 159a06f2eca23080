"""From a `[model]` table with `kind = "modflow"` to a model.

Rank 0 reads the user's folders, places the observations and the quantity on their grids, and proves that the
patched model is the user's. All ranks then share the proof that a field reaches the program.
Cells count from 1 in the case, and from 0 in the model.
"""

import dataclasses
import math
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Bools, Ints
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.modflow_data import KINDS, placement, read_probes
from postrisk_mpi.case.modflow_folder import NO_CELLS, ModelFolder, size_text
from postrisk_mpi.case.modflow_keys import ModflowSection, QuantitySection
from postrisk_mpi.case.table import Table
from postrisk_mpi.errors import InputError, PostriskError
from postrisk_mpi.grid import Grid
from postrisk_mpi.models.base import Description, Label, Marker, Model
from postrisk_mpi.models.modflow import reach
from postrisk_mpi.models.modflow.layout import Layout, cell_name
from postrisk_mpi.models.modflow.model import CONCENTRATION, ModflowModel, Probes, Study
from postrisk_mpi.models.modflow.precision import Question
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.proof import Baseline
from postrisk_mpi.models.modflow.series import Quantity
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.parallel.team import Team


def build(section: ModflowSection, context: Context, data: Table | None) -> Model:
    scratch = Scratch(context.path(section.scratch) if section.scratch else None, context.failed_folder)
    try:
        study, baselines = context.team.once(lambda: _study(section, context, data, scratch))
        for project, baseline in baselines.items():
            gives_quantity = project is study.forecast and study.quantity is not None
            _prove_reach(project, baseline, gives_quantity, context.team, scratch)
    except BaseException:
        scratch.close()
        raise
    for project in baselines:
        for path in project.bundle.origins.values():
            context.watch(path)
    return ModflowModel(study, scratch)


def _prove_reach(
    project: Project, baseline: Baseline, gives_quantity: bool, team: Team, scratch: Scratch
) -> None:
    """Each rank tries its share of the layers. Collective."""
    slots = project.uncertain.slots
    outcome: list[reach.Effect] | PostriskError
    try:
        outcome = reach.try_layers(project, baseline, slots[team.share(len(slots))], scratch)
    except PostriskError as error:
        outcome = error
    effects = []
    for part in team.collect(outcome):
        if isinstance(part, PostriskError):
            raise part
        effects += part
    team.once(lambda: reach.require_effect(project, baseline, effects, gives_quantity, scratch))


def _study(
    section: ModflowSection, context: Context, data: Table | None, scratch: Scratch
) -> tuple[Study, dict[Project, Baseline]]:
    if context.thresholds and not section.quantity:
        raise InputError("model.quantity: missing, but the hazard needs it. Say what is computed, and where.")
    main = forecast = ModelFolder(section, context, "model")
    uncertain = main.uncertain()
    grid = main.layout.grid(main.layers)
    if section.forecast:
        changes = section.forecast.model_dump(exclude_none=True)
        forecast = ModelFolder(section.model_copy(update=changes), context, "model.forecast")
        _require_same_grid(main.layout, forecast.layout)
    probes = read_probes(data, main) if data else None
    quantity = _quantity(section.quantity, forecast) if section.quantity else None
    if (section.forecast or section).transport:
        forecast.need_transport("export")

    question = _question(context, probes, quantity)
    arrays = {main: uncertain} if probes else {}
    arrays[forecast] = uncertain if forecast is main else forecast.uncertain()
    proved = {folder: folder.proved(arrays[folder], question, scratch) for folder in arrays}
    if grid.active is not None and forecast is not main:
        grid = dataclasses.replace(grid, active=grid.active | arrays[forecast].active)
    study = Study(
        grid,
        _description(section, main.layout, forecast.layout, data, probes, quantity),
        proved[main][0] if main in proved else None,
        probes,
        proved[forecast][0],
        quantity,
        placement(probes, main, proved[main][1]) if probes else None,
    )
    return study, dict(proved.values())


def _question(context: Context, probes: Probes | None, quantity: Quantity | None) -> Question:
    thresholds: tuple[float, ...] = ()
    if quantity and quantity.needs_transport:
        thresholds = (
            context.thresholds if quantity.kind == "peak_concentration" else (quantity.detection_limit,)
        )
    if probes is None or context.relative_errors is None:
        return Question(thresholds)
    errors = context.relative_errors[probes.kinds == CONCENTRATION]
    return Question(thresholds, float(np.fmin.reduce(errors, initial=np.inf)))


def _require_same_grid(first: Layout, second: Layout) -> None:
    if first.shape != second.shape:
        raise InputError(
            f"model.forecast: its grid has {size_text(second.shape)} cells, but the model's has "
            f"{size_text(first.shape)}. Both must have the same grid."
        )
    if not (
        np.allclose(first.widths, second.widths, 1e-4, 0)
        and np.allclose(first.heights, second.heights, 1e-4, 0)
    ):
        raise InputError(
            "model.forecast: its DELR or DELC differ from the model's. Both must have the same grid."
        )


def _quantity(section: QuantitySection, model: ModelFolder) -> Quantity:
    quantity = Quantity(section.kind, NO_CELLS, section.detection_limit or math.nan)
    active = model.layout.active
    if quantity.needs_transport:
        transport = model.need_transport(section.kind)
        active = active & transport.active
        if section.kind == "breakthrough_time" and any(
            period.steady for period in transport.timeline.periods
        ):
            raise InputError("model.quantity: steady-state transport (SSTATE) has no breakthrough time.")
        latest, end = max(model.context.thresholds, default=0.0), transport.timeline.end
        if section.kind == "breakthrough_time" and latest > end * (1 + 1e-6):
            raise InputError(
                f"model.quantity: the hazard's time {latest:g} lies past the end of the transport model, "
                f"{end:g}, so later arrivals would be missed. Lengthen the model, or give the time in its "
                "units."
            )
    cells = _cells(section, active)
    model.record(*((NO_CELLS, cells) if quantity.needs_transport else (cells, NO_CELLS)))
    reference = model.drawdown_from() if section.kind == "largest_drawdown" else None
    return dataclasses.replace(quantity, cells=cells, drawdown_from=reference)


def _cells(section: QuantitySection, active: Bools) -> Ints:
    chosen = np.zeros(active.shape, bool)
    outside = f"outside the grid of {size_text(active.shape)} cells (layer, row, column)"
    for cell in section.cells:
        if (np.array(cell) > active.shape).any():
            raise InputError(f"model.quantity.cells: {cell} is {outside}.")
        index = tuple(number - 1 for number in cell)
        if not active[index]:
            raise InputError(f"model.quantity.cells: {cell} is inactive. Choose a cell with water in it.")
        chosen[index] = True
    for number, block in enumerate(section.blocks, 1):
        spans = np.sort([block.layers, block.rows, block.columns])
        if (spans[:, 1] > active.shape).any():
            raise InputError(f"model.quantity.blocks: block {number} reaches {outside}.")
        box = tuple(slice(first - 1, last) for first, last in spans)
        if not active[box].any():
            raise InputError(f"model.quantity.blocks: all cells of block {number} are inactive.")
        chosen[box] |= active[box]
    return np.flatnonzero(chosen)


def _description(
    section: ModflowSection,
    layout: Layout,
    forecast: Layout,
    data: Table | None,
    probes: Probes | None,
    quantity: Quantity | None,
) -> Description:
    array = {"tran": "transmissivity", "horizontal": "conductivity or transmissivity"}.get(
        section.uncertain.array, "conductivity"
    )
    field = Label(f"ln multiplier of {array}" if section.uncertain.apply == "multiply" else f"ln {array}")
    description, grid, markers = Description(field), layout.grid(), []
    solute = section.units.concentration or "1"
    if data and probes:
        names = [name for name, kind in KINDS.items() if kind in probes.kinds]
        units = layout.length_units if "concentration" not in names else solute if len(names) == 1 else "1"
        description = dataclasses.replace(description, observation=Label(" or ".join(names), units))
        places = dict(zip(probes.cells.tolist()[::-1], data.texts("name", blank="")[::-1], strict=True))
        markers += [_marker("observation", name, cell, grid) for cell, name in reversed(places.items())]
    if quantity:
        units = {"breakthrough_time": forecast.time_units, "peak_concentration": solute}.get(
            quantity.kind, forecast.length_units
        )
        description = dataclasses.replace(description, quantity=Label(quantity.kind.replace("_", " "), units))
        on_map = np.unique(quantity.cells % (grid.shape[1] * grid.shape[2]))
        markers += [_marker("receptor", "receptor", cell, grid) for cell in on_map[:: len(on_map) // 500 + 1]]
    return dataclasses.replace(description, markers=tuple(markers))


def _marker(kind: Literal["observation", "receptor"], name: str, cell: int, grid: Grid) -> Marker:
    _, row, column = np.unravel_index(cell, grid.shape)
    return Marker(
        kind, name or cell_name(cell, grid.shape), float(grid.centres[2][column]), float(grid.centres[1][row])
    )
