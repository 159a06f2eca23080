"""The variables of results.nc that are no particles: the setting and the findings, written and read back."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Description, Label, Marker
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.store.definitions import Group, put
from postrisk_mpi.store.grids import attributes, axes, get_grid, put_grid, suffix
from postrisk_mpi.store.results import Curve, Findings, History, Observed, Setting
from postrisk_mpi.store.site import get_site, put_site
from postrisk_mpi.store.summary import Summary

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


def put_parameters(
    root: Group, name: str, text: str, setting: Setting, parameters: Floats, along: tuple[str, ...] = ()
) -> None:
    """Write flat parameters as `name` for the field and `name`_scalar. `text` has a {} for what they are."""
    for field in setting.fields:
        label = Label(text.format(setting.label(field).name), setting.label(field).units)
        variable, dimensions = name + suffix(field.name), (*along, *axes(field))
        put(root, variable, dimensions, field.of(parameters), label, **attributes(field))
    if setting.names:
        label = Label(text.format("the scalar parameters"))
        put(root, f"{name}_scalar", (*along, "scalar"), setting.scalars(parameters), label)


def _further_fields(root: Group) -> list[dict[str, Any]]:
    return list(json.loads(getattr(root, "further_fields", "[]")))


def field_variables(root: Group, name: str) -> list[str]:
    """The names that the variables of all fields would have, in the order of a row."""
    return [name, *(name + suffix(field["name"]) for field in _further_fields(root))]


def get_parameters(root: Group, name: str, rows: int | None = None) -> Floats:
    shape = (-1,) if rows is None else (rows, -1)
    keys = (*field_variables(root, name), f"{name}_scalar")
    parts = [root[key][...].reshape(shape) for key in keys if key in root.variables]
    return np.concatenate(parts, axis=-1)


def put_setting(root: Group, setting: Setting) -> None:
    description, grid = (
        setting.description,
        next((one.grid for one in setting.fields if not one.in_time), None),
    )
    labels = {key: vars(getattr(description, key)) for key in ("field", "observation", "quantity")}
    root.setncatts({"case_name": setting.case_name, "case_text": setting.case_text})
    root.setncatts({"case_keys": setting.case_keys, "source": setting.versions, "labels": json.dumps(labels)})
    if setting.hazard:
        root.setncatts(
            {"hazard_kind": setting.hazard.kind, "hazard_thresholds": list(setting.hazard.thresholds)}
        )
    for field in setting.fields:
        put_grid(root, field)
    if further := setting.further_fields:
        root.further_fields = json.dumps(
            [{"name": one.name, "in_time": one.in_time, "label": vars(setting.label(one))} for one in further]
        )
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
    put_site(root, setting.site)


def _texts(root: Group, name: str) -> tuple[str, ...]:
    return tuple(root[name][...]) if name in root.variables else ()


def get_setting(root: Group) -> Setting:
    has, grid, observed, hazard = root.variables, get_grid(root, ""), None, None
    further: list[NamedField] = []
    for field in _further_fields(root):
        first = further[-1].place.stop if further else grid.size if grid else 0
        own = get_grid(root, field["name"])
        assert own is not None
        further.append(NamedField(field["name"], own, first, field["in_time"]))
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
        description=Description(
            labels["field"],
            labels["observation"],
            labels["quantity"],
            markers,
            tuple(Label(**field["label"]) for field in _further_fields(root)),
        ),
        prior_mean=get_parameters(root, "prior_mean"),
        prior_std=get_parameters(root, "prior_std"),
        observed=observed,
        hazard=hazard,
        case_name=root.case_name,
        case_text=root.case_text,
        case_keys=root.case_keys,
        versions=root.source,
        further_fields=tuple(further),
        site=get_site(root),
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
