"""The variables of results.nc that are no particles: the setting and the findings, written and read back."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Description, Label, Marker
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.store.definitions import Group, get, put
from postrisk_mpi.store.grids import attributes, axes, get_grid, put_grid, suffix
from postrisk_mpi.store.results import Curve, Findings, History, Observed, Setting
from postrisk_mpi.store.site import get_site, put_site
from postrisk_mpi.store.summary import Summary

_CURVE = {name: hint.__metadata__[0] for name, hint in Curve.__annotations__.items()}  # their long names
_LABELS = ("field", "observation", "quantity")
_HISTORY = {name: hint.__metadata__[0] for name, hint in History.__annotations__.items()}


def put_parameters(
    root: Group, name: str, text: str, setting: Setting, parameters: Floats, along: tuple[str, ...] = ()
) -> None:
    """Write flat parameters as `name` for the field and `name`_scalar. `text` has a {} for what they are."""
    for field in setting.fields:
        label = Label(text.format(setting.label(field).name), setting.label(field).units)
        variable = name + suffix(field.name)
        dimensions = (*along, *axes(field))
        put(root, variable, dimensions, field.of(parameters), label, **attributes(field))
    if setting.names:
        text = text.format("the scalar parameters")
        put(root, f"{name}_scalar", (*along, "scalar"), setting.scalars(parameters), text)


def _further_fields(root: Group) -> list[dict[str, Any]]:
    return list(json.loads(getattr(root, "further_fields", "[]")))


def field_variables(root: Group, name: str) -> list[str]:
    """Return the names that the variables of all fields would have, in the order of a row."""
    return [name, *(name + suffix(field["name"]) for field in _further_fields(root))]


def get_parameters(root: Group, name: str, rows: int | None = None) -> Floats:
    """Return what `put_parameters` wrote, flat, or as so many `rows`."""
    shape = (-1,) if rows is None else (rows, -1)
    keys = (*field_variables(root, name), f"{name}_scalar")
    parts = [root[key][...].reshape(shape) for key in keys if key in root.variables]
    return np.concatenate(parts, axis=-1)


def put_setting(root: Group, setting: Setting) -> None:
    description = setting.description
    root.case_name = setting.case_name
    root.case_text = setting.case_text
    root.case_keys = setting.case_keys
    root.source = setting.versions
    root.labels = json.dumps({key: vars(getattr(description, key)) for key in _LABELS})
    if setting.hazard:
        root.hazard_kind = setting.hazard.kind
        root.hazard_thresholds = list(setting.hazard.thresholds)
    for field in setting.fields:
        put_grid(root, field)
    if further := [
        {"name": field.name, "in_time": field.in_time, "label": vars(setting.label(field))}
        for field in setting.further_fields
    ]:
        root.further_fields = json.dumps(further)
    if setting.names:
        put(root, "scalar_name", "scalar", setting.names, "name of the scalar parameter")
    put_parameters(root, "prior_mean", "prior mean of {}", setting, setting.prior_mean)
    put_parameters(root, "prior_std", "prior standard deviation of {}", setting, setting.prior_std)
    if observed := setting.observed:
        name, units = description.observation.name, description.observation.units
        put(root, "observation_name", "observation", observed.names, "name of the observation")
        put(root, "observed", "observation", observed.values, Label(f"observed {name}", units))
        put(
            root,
            "observed_std",
            "observation",
            observed.stds,
            Label("standard deviation of its error", units),
        )
        if observed.censoring is not None:
            text = "-1 where the value lies below the number given, 1 where above, 0 where it was measured"
            put(root, "observed_censoring", "observation", observed.censoring, text)
    if markers := description.markers:
        units = next((field.grid.units for field in setting.fields if not field.in_time), "1")
        for key in ("name", "kind", "x", "y"):
            values = np.array([getattr(marker, key) for marker in markers], float if key in "xy" else str)
            put(root, f"marker_{key}", "marker", values, Label(f"{key} of the marked place", units))
    put_site(root, setting.site)


def get_setting(root: Group) -> Setting:
    grid = get_grid(root, "")
    further: list[NamedField] = []
    first_cell = grid.size if grid else 0
    for field in _further_fields(root):
        its_grid = get_grid(root, field["name"])
        assert its_grid is not None
        further.append(NamedField(field["name"], its_grid, first_cell, field["in_time"]))
        first_cell += its_grid.size
    observed = hazard = None
    if names := tuple(get(root, "observation_name", ())):
        observed = Observed(names, *(get(root, f"observed{end}") for end in ("", "_std", "_censoring")))
    if hasattr(root, "hazard_kind"):
        hazard = Hazard(root.hazard_kind, tuple(np.atleast_1d(root.hazard_thresholds).tolist()))
    columns = (get(root, f"marker_{key}", np.empty(0)).tolist() for key in ("kind", "name", "x", "y"))
    labels: dict[str, Any] = {key: Label(**label) for key, label in json.loads(root.labels).items()}
    labels["further_fields"] = tuple(Label(**field["label"]) for field in _further_fields(root))
    return Setting(
        grid=grid,
        names=tuple(get(root, "scalar_name", ())),
        description=Description(markers=tuple(map(Marker, *columns)), **labels),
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
    """The summary is read back from its JSON. Its numbers are also variables, for other programs."""
    summary = findings.summary
    root.setncatts({"status": summary.status, "summary_json": summary.to_json()})
    if summary.hazards:
        ends = np.array([item.interval or (None, None) for item in summary.hazards], float)
        edge = "threshold" if summary.hazard_kind != "between" else "lower end of the hazard's interval"
        thresholds = [np.ravel(item.threshold)[0] for item in summary.hazards]
        put(root, "threshold", "case_hazard", np.array(thresholds, float), Label(edge, quantity.units))
        for name, values, text in (
            ("probability", [item.probability for item in summary.hazards], "probability of the hazard"),
            ("probability_cov", [item.cov for item in summary.hazards], "its relative standard error"),
            ("probability_low", ends[:, 0], _CURVE["low"]),
            ("probability_high", ends[:, 1], _CURVE["high"]),
        ):
            put(root, name, "case_hazard", np.array(values, float), text, coordinates="threshold")
    if summary.log_evidence is not None:
        put(root, "log_evidence", (), summary.log_evidence, "natural logarithm of the evidence")
    units = {"level": quantity.units, "seconds": "s"}
    for name, column in vars(findings.curve).items():
        more = {} if name == "level" else {"coordinates": "curve_level"}
        put(root, f"curve_{name}", "curve_point", column, Label(_CURVE[name], units.get(name, "1")), **more)
    for name, column in vars(findings.history).items():
        put(root, f"history_{name}", "step", column, Label(_HISTORY[name], units.get(name, "1")))
    put(root, "rank_seconds", "rank", findings.rank_seconds, Label("working time of the rank", "s"))
    if summary.failures:
        causes, counts = zip(*summary.failures.items(), strict=True)
        put(root, "failure_cause", "failure", causes, "cause of failed model runs")
        put(root, "failure_count", "failure", counts, "failed model runs", coordinates="failure_cause")


def get_findings(root: Group, path: Path) -> Findings:
    history = {name: root[f"history_{name}"][...] for name in _HISTORY}
    history.update(stage=history["stage"].astype(str), resampled=history["resampled"].astype(bool))
    return Findings(
        Summary.from_json(root.summary_json, path),
        Curve(*(root[f"curve_{name}"][...] for name in _CURVE)),
        History(**history),
        root["rank_seconds"][...],
    )
