"""The variables of results.nc that are no particles: the setting and the findings, written and read back.

The file follows the CF conventions. Text labels are auxiliary coordinates, as CF wants them.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grid import Grid
from postrisk_mpi.models.base import Description, Label, Marker
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.store.results import Curve, Findings, History, Observed, Setting
from postrisk_mpi.store.summary import Summary

Group = Any  # a netCDF4 Dataset or Group
_HISTORY = {
    "repeat": "repeat",
    "stage": "stage of the method",
    "index": "number of the step within its stage",
    "exponent": "exponent of the likelihood",
    "level": "level",
    "log_evidence": "log evidence so far",
    "log_probability": "log probability of reaching the level",
    "particles": "particles",
    "ess": "effective sample size as a share of the particles",
    "resampled": "1 if the particles were resampled",
    "acceptance": "share of proposals accepted",
    "step_size": "step size of the move",
    "moved": "share of chains that left their starting point",
    "ancestors": "distinct ancestors since the start of the stage",
    "forward": "forward model runs",
    "quantity": "model runs for the quantity of interest",
    "failed": "failed model runs",
    "seconds": "working time of the busiest rank",
}
_CURVE = {
    "level": "level",
    "probability": "probability of reaching the level",
    "low": "lower end of its 95 percent interval",
    "high": "upper end of its 95 percent interval",
}
_LABELS = {"observation": "observation_name", "scalar": "scalar_name", "marker": "marker_name"}


def create(group: Group, name: str, dimensions: tuple[str, ...], kind: Any, label: Label, **more: Any) -> Any:
    """Define a variable, whose dimensions must exist."""
    fill = np.nan if kind is np.float64 and (name,) != dimensions else False
    variable = group.createVariable(name, kind, dimensions, fill_value=fill)
    variable.long_name = label.name
    if kind is not str:
        variable.units = label.units
    labels = [
        _LABELS[key]
        for key in dimensions
        if _LABELS.get(key, name) != name and _LABELS[key] in group.variables
    ]
    variable.setncatts({**({"coordinates": " ".join(labels)} if labels else {}), **more})
    return variable


def put(group: Group, name: str, dimensions: tuple[str, ...], values: Any, label: Label, **more: Any) -> None:
    """Write a variable, and make those of its dimensions that are new."""
    values = np.asarray(values)
    for dimension, length in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.createDimension(dimension, length)
    kind = {"U": str, "b": np.int8, "i": np.int64, "f": np.float64}[values.dtype.kind]
    variable = create(group, name, dimensions, kind, label, **more)
    if values.size:
        variable[...] = values.astype(object if kind is str else kind)


def axes(grid: Grid) -> tuple[str, ...]:
    return ("z", "y", "x")[-len(grid.shape) :]


def put_axes(group: Group, grid: Grid) -> None:
    for name, centres in zip(axes(grid), grid.centres, strict=True):
        more = {"positive": "up"} if name == "z" else {"standard_name": f"projection_{name}_coordinate"}
        more = {**more, "axis": name.upper()} if grid.units != "1" else {}  # CF wants a length on an axis
        put(
            group,
            name,
            (name,),
            centres.astype(float),
            Label(f"{name} of the cell's centre", grid.units),
            **more,
        )


def put_parameters(
    root: Group, name: str, text: str, setting: Setting, parameters: Floats, along: tuple[str, ...] = ()
) -> None:
    """Write flat parameters as `name` for the field and `name`_scalar. `text` has a {} for what they are."""
    if setting.grid:
        label = Label(text.format(setting.description.field.name), setting.description.field.units)
        put(root, name, (*along, *axes(setting.grid)), setting.field(parameters), label)
    if setting.names:
        label = Label(text.format("the scalar parameters"))
        put(root, f"{name}_scalar", (*along, "scalar"), setting.scalars(parameters), label)


def get_parameters(root: Group, name: str, rows: int | None = None) -> Floats:
    shape = (-1,) if rows is None else (rows, -1)
    parts = [root[key][...].reshape(shape) for key in (name, f"{name}_scalar") if key in root.variables]
    return np.concatenate(parts, axis=-1)


def put_setting(root: Group, setting: Setting) -> None:
    description, grid = setting.description, setting.grid
    labels = {key: vars(getattr(description, key)) for key in ("field", "observation", "quantity")}
    root.setncatts({"case_name": setting.case_name, "case_text": setting.case_text})
    root.setncatts({"case_keys": setting.case_keys, "source": setting.versions, "labels": json.dumps(labels)})
    if setting.hazard:
        root.setncatts(
            {"hazard_kind": setting.hazard.kind, "hazard_thresholds": list(setting.hazard.thresholds)}
        )
    if grid:
        put_axes(root, grid)
        root.setncatts({"grid_origin": list(map(float, grid.origin)), "grid_rotation": float(grid.rotation)})
        if grid.map_scale != 1:
            root.grid_map_scale = float(grid.map_scale)
        if grid.layers is not None:
            root.grid_layers = list(grid.layers)
        if grid.active is not None:
            put(root, "active", axes(grid), grid.active, Label("1 where the cell is active"))
    if setting.names:
        put(root, "scalar_name", ("scalar",), setting.names, Label("name of the scalar parameter"))
    put_parameters(root, "prior_mean", "prior mean of {}", setting, setting.prior_mean)
    put_parameters(root, "prior_std", "prior standard deviation of {}", setting, setting.prior_std)
    if observed := setting.observed:
        along, units = ("observation",), description.observation.units
        put(root, "observation_name", along, observed.names, Label("name of the observation"))
        put(
            root, "observed", along, observed.values, Label(f"observed {description.observation.name}", units)
        )
        put(root, "observed_std", along, observed.stds, Label("standard deviation of its error", units))
        if observed.censoring is not None:
            label = Label(
                "-1 where the value lies below the number given, 1 where above, 0 where it was measured"
            )
            put(root, "observed_censoring", along, observed.censoring, label)
    if markers := description.markers:
        for key in ("name", "kind", "x", "y"):
            values = np.array([getattr(marker, key) for marker in markers], float if key in "xy" else str)
            label = Label(f"{key} of the marked place", grid.units if grid else "1")
            put(root, f"marker_{key}", ("marker",), values, label)


def _texts(root: Group, name: str) -> tuple[str, ...]:
    return tuple(root[name][...]) if name in root.variables else ()


def get_setting(root: Group) -> Setting:
    has, grid, observed, hazard = root.variables, None, None, None
    if "x" in has:
        layers = getattr(root, "grid_layers", None)
        grid = Grid(
            tuple(root[name][...] for name in ("z", "y", "x") if name in has),
            None if layers is None else tuple(np.atleast_1d(layers).tolist()),
            root["active"][...].astype(bool) if "active" in has else None,
            tuple(root.grid_origin.tolist()),
            float(root.grid_rotation),
            root["x"].units,
            float(getattr(root, "grid_map_scale", 1.0)),
        )
    if "observed" in has:
        censoring = root["observed_censoring"][...].astype(np.int64) if "observed_censoring" in has else None
        names = _texts(root, "observation_name")
        observed = Observed(names, root["observed"][...], root["observed_std"][...], censoring)
    if hasattr(root, "hazard_kind"):
        hazard = Hazard(root.hazard_kind, tuple(np.atleast_1d(root.hazard_thresholds).tolist()))
    columns = [root[f"marker_{key}"][...].tolist() for key in ("kind", "name", "x", "y") if "marker_x" in has]
    labels = {key: Label(**label) for key, label in json.loads(root.labels).items()}
    markers = tuple(Marker(*row) for row in zip(*columns, strict=True))
    return Setting(
        grid=grid,
        names=_texts(root, "scalar_name"),
        description=Description(labels["field"], labels["observation"], labels["quantity"], markers),
        prior_mean=get_parameters(root, "prior_mean"),
        prior_std=get_parameters(root, "prior_std"),
        observed=observed,
        hazard=hazard,
        case_name=root.case_name,
        case_text=root.case_text,
        case_keys=root.case_keys,
        versions=root.source,
    )


def put_findings(root: Group, findings: Findings, quantity: Label) -> None:
    summary = findings.summary
    root.setncatts({"status": summary.status, "summary_json": summary.to_json()})
    if summary.hazards:
        ends = np.array([item.interval or (None, None) for item in summary.hazards], float)
        edge = "threshold" if summary.hazard_kind != "between" else "lower end of the hazard's interval"
        thresholds = [np.ravel(item.threshold)[0] for item in summary.hazards]
        put(root, "threshold", ("case_hazard",), np.array(thresholds, float), Label(edge, quantity.units))
        for name, values, text in (
            ("probability", [item.probability for item in summary.hazards], "probability of the hazard"),
            ("probability_cov", [item.cov for item in summary.hazards], "its relative standard error"),
            ("probability_low", ends[:, 0], _CURVE["low"]),
            ("probability_high", ends[:, 1], _CURVE["high"]),
        ):
            put(root, name, ("case_hazard",), np.array(values, float), Label(text), coordinates="threshold")
    if summary.log_evidence is not None:
        put(root, "log_evidence", (), summary.log_evidence, Label("natural logarithm of the evidence"))
    units = {"level": quantity.units, "seconds": "s"}
    for name, text in _CURVE.items():
        more = {} if name == "level" else {"coordinates": "curve_level"}
        label = Label(text, units.get(name, "1"))
        put(root, f"curve_{name}", ("curve_point",), getattr(findings.curve, name), label, **more)
    for name, text in _HISTORY.items():
        put(
            root,
            f"history_{name}",
            ("step",),
            getattr(findings.history, name),
            Label(text, units.get(name, "1")),
        )
    put(root, "rank_seconds", ("rank",), findings.rank_seconds, Label("working time of the rank", "s"))
    if summary.failures:
        put(root, "failure_cause", ("failure",), list(summary.failures), Label("cause of failed model runs"))
        counts = list(summary.failures.values())
        put(
            root,
            "failure_count",
            ("failure",),
            counts,
            Label("failed model runs"),
            coordinates="failure_cause",
        )


def get_findings(root: Group, path: Path) -> Findings:
    history = {field.name: root[f"history_{field.name}"][...] for field in fields(History)}
    history.update(stage=history["stage"].astype(str), resampled=history["resampled"].astype(bool))
    return Findings(
        Summary.from_json(root.summary_json, path),
        Curve(*(root[f"curve_{name}"][...] for name in _CURVE)),
        History(**history),
        root["rank_seconds"][...],
    )
