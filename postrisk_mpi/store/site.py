"""What results.nc says of the site: where and when the data are, and how input was read.

Files of the first release have none of it.
"""

import json
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label, Placement
from postrisk_mpi.parameters import NORMAL_SCORES
from postrisk_mpi.store.definitions import Group, get, put

# Notes by which the report knows the law of the errors, where no key of the case states it.
CORRELATED_ERRORS = "The errors of the data are correlated."
HEAVY_TAILS = "The errors of the data follow Student's t."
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

    @staticmethod
    def of(placed: Placement) -> "Records":
        x, y = placed.centres.T
        times = model_times(placed)
        return Records(
            placed.kinds, placed.units, placed.places, times, x, y, placed.time_units, placed.start
        )


def model_times(placement: Placement) -> Floats:
    """Return the time of each observation, with the end of the run as a number."""
    return np.where(np.isinf(placement.times), placement.ends, placement.times)


@dataclass(frozen=True)
class Site:
    """What the report needs to name places, dates and assumptions."""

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
        for key, text in _TEXTS.items():
            put(root, f"observation_{key}", "observation", getattr(records, key), text)
        start = {"start": records.start.isoformat()} if records.start else {}
        label = Label("time since the model's start", records.time_units)
        put(root, "observation_time", "observation", records.time, label, **start)
        put(root, "observation_x", "observation", records.x, "x of its cell on the map")
        put(root, "observation_y", "observation", records.y, "y of its cell on the map")
    if site.quantiles is not None:
        put(root, "normal_score", "normal_score", NORMAL_SCORES, "standard normal score")
        text = "prior quantiles of each field's average, then of each scalar"
        put(root, "prior_quantiles", ("input", "normal_score"), site.quantiles, text)


def get_site(root: Group) -> Site:
    records = None
    if "observation_time" in root.variables:
        kind, units, place = (tuple(root[f"observation_{key}"][...]) for key in _TEXTS)
        time, x, y = (np.asarray(root[f"observation_{key}"][...]) for key in ("time", "x", "y"))
        about = root["observation_time"]
        start = datetime.fromisoformat(about.start) if hasattr(about, "start") else None
        records = Records(kind, units, place, time, x, y, about.units, start)
    notes = tuple(json.loads(root.input_notes)) if hasattr(root, "input_notes") else None
    return Site(notes, getattr(root, "grid_crs", ""), records, get(root, "prior_quantiles"))
