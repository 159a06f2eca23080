"""From a `[model]` table with `kind = "modflow"` to a model.

Rank 0 reads the user's folders, places the observations and the quantity on their grids, and proves that the
patched model is the user's. All ranks then share the proof that each input reaches the program.
Cells count from 1 in the case, and from 0 in the model.
"""

import contextlib

import numpy as np

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.modflow import drivers
from postrisk_mpi.case.modflow.data import DataRows
from postrisk_mpi.case.modflow.folder import ModelFolder, size_text
from postrisk_mpi.case.modflow.inputs import read_by_period, select
from postrisk_mpi.case.modflow.keys import InputSection, ModflowSection
from postrisk_mpi.case.modflow.markers import markers
from postrisk_mpi.case.modflow.outputs import quantity_label, read_quantity, units_of
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.errors import InputError, PostriskError
from postrisk_mpi.formats.modflow.header import read_crs
from postrisk_mpi.formats.modflow.layout import Layout
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.base import Description, Label, Model
from postrisk_mpi.models.modflow import reach
from postrisk_mpi.models.modflow.model import ModflowModel, Study
from postrisk_mpi.models.modflow.precision import Question
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.proof import Baseline
from postrisk_mpi.models.modflow.quantities import VARIABLES, Probes, Quantity
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.parallel.team import Team


def build(section: ModflowSection, context: Context, data: Table | None) -> Model:
    root = context.path(section.scratch) if section.scratch else None
    scratch = Scratch(root, context.failed_folder, context.team)
    try:
        study, baselines = context.team.once(lambda: _study(section, context, data, scratch))
        for project, baseline in baselines.items():
            gives_quantity = project is study.forecast and study.quantity is not None
            is_new = not context.is_repeated or project is not study.observed or _runs_more(project)
            if context.samples and is_new:
                assert baseline
                _prove_reach(project, baseline, gives_quantity, context.team, scratch)
    except BaseException:
        scratch.close()
        raise
    return ModflowModel(study, scratch)


def _runs_more(project: Project) -> bool:
    """Whether a forecast runs programs after the flow model, whose inputs another may not have proved."""
    return bool(project.tracking or len(project.concentration_cells))


def _prove_reach(
    project: Project, baseline: Baseline, gives_quantity: bool, team: Team, scratch: Scratch
) -> None:
    """Each rank makes its share of the trials, and rank 0 those that another could not. Collective."""
    trials = reach.trials(project)
    effects = None
    mine = team.share(len(trials))
    with contextlib.suppress(PostriskError):
        effects = reach.try_each(project, baseline, tracked("trying each input", trials[mine]), scratch)
    parts = team.at_root((mine, effects))

    def conclude() -> None:
        every: list[reach.Effect] = []
        for share, made in parts:
            every += reach.try_each(project, baseline, trials[share], scratch) if made is None else made
        reach.require_effect(project, baseline, every, gives_quantity, scratch)

    team.once(conclude)


def _study(
    section: ModflowSection, context: Context, data: Table | None, scratch: Scratch
) -> tuple[Study, dict[Project, Baseline | None]]:
    """Read and prove the models of a case. Return also what each gives as it stands."""
    if context.thresholds and not section.quantity:
        raise InputError("model.quantity: missing, but the hazard needs it. Say what is computed, and where.")
    main = forecast = ModelFolder(section, context, "model")
    entries: dict[ModelFolder, dict[str, InputSection]] = {main: dict(section.entries)}
    if section.forecast:
        keys = section.forecast.model_dump(exclude_none=True, exclude={"changes"})
        forecast = ModelFolder(section.model_copy(update=keys), context, "model.forecast")
        _require_same_grid(main.layout, forecast.layout, bool(context.declared.series))
        changes = enumerate(section.forecast.changes, 1)
        entries[forecast] = {**section.entries, **{f"model.forecast.changes[{n}]": new for n, new in changes}}
    for model, of_model in entries.items():
        read_by_period(model, of_model.values())
    if section.outputs and not data:
        raise InputError("model.outputs: these are what rows of the data refer to, and there is no [data].")
    rows = DataRows(data, main) if data else None
    for_posterior = set(main.flow.stage.bundle.origins.values())
    quantity = read_quantity(section.quantity, forecast) if section.quantity else None
    if (section.forecast or section).transport:
        forecast.need_transport("export")

    selections = select(entries)
    every = [selection for chosen in selections.values() for selection in chosen]
    fields = drivers.field_grids(main, section.entries, every)
    probes = rows.probes if rows else None
    question = _question(context, probes, quantity)
    proved = {
        model: model.proved(drivers.uncertain(model, selections[model], fields), question, scratch)
        for model in dict.fromkeys([main, forecast] if data else [forecast])
    }
    for project, _ in proved.values():
        for path in project.bundle.origins.values():
            context.watch(path, path in for_posterior)

    labels = {field.name: drivers.label(field, section.entries, every) for field in fields}
    description = Description(
        labels.pop("", Description.field),
        _observation_label(probes, main) if probes else Description.observation,
        quantity_label(section.quantity, forecast) if section.quantity else Description.quantity,
        markers(rows.named_cells() if rows else (), section.quantity, quantity, forecast),
        tuple(labels.values()),
        read_crs(main.flow.stage.bundle.patched().values()),
    )
    study = Study(
        fields,
        len(context.declared.scalars),
        description,
        proved[main][0] if main in proved else None,
        probes,
        proved[forecast][0],
        quantity,
        rows.placement(proved[main][1]) if rows else None,
    )
    return study, dict(proved.values())


def _question(context: Context, probes: Probes | None, quantity: Quantity | None) -> Question:
    thresholds: tuple[float, ...] = ()
    if quantity and quantity.variable == "concentration":
        thresholds = context.thresholds if quantity.reduction == "highest" else (quantity.limit,)
    if probes is None or context.relative_errors is None:
        return Question(thresholds)
    errors = context.relative_errors[np.array(probes.variables) == "concentration"]
    return Question(thresholds, float(np.fmin.reduce(errors, initial=np.inf)))


def _require_same_grid(first: Layout, second: Layout, has_series: bool) -> None:
    if [part.shape for part in first.numbering.parts] != [part.shape for part in second.numbering.parts]:
        raise InputError(
            f"model.forecast: its grid has {size_text(second.shape)} cells, but the model's has "
            f"{size_text(first.shape)}. Both must have the same grid."
        )
    for centres, others in zip(first.whole.face_centres(), second.whole.face_centres(), strict=True):
        if not np.allclose(centres, others, 1e-4, 1e-9 * np.ptp(centres)):
            raise InputError(
                "model.forecast: its DELR or DELC, or its cells' centres, differ from the model's. Both must "
                "have the same grid."
            )
    ends = first.timeline.period_ends, second.timeline.period_ends
    if has_series and not (len(ends[1]) <= len(ends[0]) and np.allclose(ends[0][: len(ends[1])], ends[1])):
        raise InputError(
            "model.forecast: prior.series has a value for each stress period of the model, and the forecast "
            "has other periods. Give the model the forecast's periods too."
        )


def _observation_label(probes: Probes, model: ModelFolder) -> Label:
    variables = sorted(set(probes.variables), key=VARIABLES.index)
    units = {units_of(variable, model) for variable in variables}
    return Label(" or ".join(variables).replace("_", " "), units.pop() if len(units) == 1 else "1")
