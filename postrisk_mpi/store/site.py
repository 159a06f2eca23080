"""What results.nc says of the site: where and when the data are, and how input was read.

Files of the first release have none of it.
"""

import json
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NORMAL_SCORES
from postrisk_mpi.store.definitions import Group, put

_TEXTS = {"kind": "kind of the observation", "units": "its units", "place": "its cell, reach or boundary"}


@dataclass(frozen=True)
class Records:
    """One entry for each observation."""

    kind: tuple[str, ...]
    units: tuple[str, ...]
    place: tuple[str, ...]
    time: Floats  # since the model's start
    x: Floats  # on the map; NaN where an observation is not of one cell
    y: Floats
    time_units: str
    start: datetime | None  # the date of time 0


@dataclass(frozen=True)
class Site:
    notes: tuple[str, ...] | None = None  # on how the input was read; None if the file has no record
    crs: str = ""  # the map's coordinate system, as the model's files give it
    records: Records | None = None
    quantiles: Floats | None = None  # of the prior, for the first columns of `parameters.summarised`


def put_site(root: Group, site: Site) -> None:
    if site.notes is not None:
        root.input_notes = json.dumps(site.notes)
    if site.crs:
        root.grid_crs = site.crs
    if records := site.records:
        along = ("observation",)
        for key, text in _TEXTS.items():
            put(root, f"observation_{key}", along, getattr(records, key), Label(text))
        start = {"start": records.start.isoformat()} if records.start else {}
        label = Label("time since the model's start", records.time_units)
        put(root, "observation_time", along, records.time, label, **start)
        for key in "xy":
            put(
                root,
                f"observation_{key}",
                along,
                getattr(records, key),
                Label(f"{key} of its cell on the map"),
            )
    if site.quantiles is not None:
        put(root, "normal_score", ("normal_score",), NORMAL_SCORES, Label("standard normal score"))
        label = Label("prior quantiles of each field's average, then of each scalar")
        put(root, "prior_quantiles", ("input", "normal_score"), site.quantiles, label)


def get_site(root: Group) -> Site:
    has, records = root.variables, None
    if "observation_time" in has:
        kind, units, place = (tuple(root[f"observation_{key}"][...]) for key in _TEXTS)
        time, x, y = (np.asarray(root[f"observation_{key}"][...]) for key in ("time", "x", "y"))
        about = root["observation_time"]
        start = datetime.fromisoformat(about.start) if hasattr(about, "start") else None
        records = Records(kind, units, place, time, x, y, about.units, start)
    return Site(
        tuple(json.loads(root.input_notes)) if hasattr(root, "input_notes") else None,
        getattr(root, "grid_crs", ""),
        records,
        root["prior_quantiles"][...] if "prior_quantiles" in has else None,
    )
