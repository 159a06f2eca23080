"""SFR of MODFLOW 6, as rectangular reaches. A setting of a reach holds until a later period replaces it."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow import blocks
from postrisk_mpi.formats.modflow.fortran import Lines
from postrisk_mpi.formats.modflow.inputs.mf6_lists import REACH, SET_ANEW, PackageList
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.modflow.mf6_series import TimeSeries
from postrisk_mpi.models.twin.modflow.sources import Settings
from postrisk_mpi.models.twin.modflow.stresses import Site
from postrisk_mpi.models.twin.network import Boundary, Routing

_CONVERSIONS = {"UNIT_CONVERSION": 1.0, "LENGTH_CONVERSION": 1 / 3, "TIME_CONVERSION": 1.0}  # their powers


def read_streams(
    site: Site[Modflow6], rows: PackageList, source: Lines, key: str, series: TimeSeries
) -> Iterator[Boundary]:
    """Yield the reaches in each stress period."""
    settings = Settings(rows, site.sources)
    places = settings.places
    zero = site.sources.zeros(len(places))
    manning_factor = 1.0
    for option, power in _CONVERSIONS.items():
        manning_factor *= source.value(rows.options.get(option, "1"), option) ** power
    connections, diversion_lines = (
        [blocks.keywords(line) for line in rows.other_blocks.get(name, [])]
        for name in ("CONNECTIONDATA", "DIVERSIONS")
    )
    diversions = {(int(words[0]), words[1]): (int(words[2]), words[3]) for words in diversion_lines}
    routing = None
    for period in range(site.periods):
        if period == 0 or period in rows.blocks or series.by_name:
            column = partial(settings.numbers, period=period, series=partial(series.values, period))
            given = {name: column(name, otherwise=zero) for name in (*REACH, *rows.auxiliary)}
            for name in ("rhk", "man", *rows.auxiliary):
                given[name] = column(name + SET_ANEW, otherwise=given[name])
            length, width, slope, thickness = (given[key].scales for key in ("rlen", "rwid", "rgrd", "rbth"))
            statuses = settings.words("STATUS", period)
            status = np.array([statuses.get(place, "ACTIVE") for place in range(len(places))])
            active = status != "INACTIVE"
            simple = status == "SIMPLE"
            taken = {
                (reach, number): column(f"DIVERSION {number}", otherwise=zero).scales[places[reach]]
                for reach, number in diversions
            }
            shares, moved = _diverted(diversions, taken, places)
            if routing is None:
                fractions = column("UPSTREAM_FRACTION", otherwise=given["ustrf"]).scales
                routing = _routing(source.name, places, connections, fractions, shares)
            area = length * width
            inflow = column("inflow", otherwise=zero) + column("runoff", otherwise=zero) + moved
            rain = column("RAINFALL", otherwise=zero) - column("EVAPORATION", otherwise=zero)
            rating = (given["man"] / (manning_factor * width * np.sqrt(slope))).power(0.6)
            columns = {name: given[name] for name in rows.auxiliary} | {
                "cond": given["rhk"] * (area / np.maximum(thickness, 1e-30) * active),
                "level": given["rtp"].replaced(simple, column("stage", otherwise=given["rtp"])[simple]),
                "bottom": given["rtp"] - thickness,
                "rating": rating.replaced(simple, 0.0),
                "inflow": (inflow + rain * area) * active,
            }
            boundary = Boundary("sfr", key, rows.cells(), columns, np.array(list(places)), routing=routing)
        yield boundary


def _diverted(
    diversions: dict[tuple[int, str], tuple[int, str]],
    flows: dict[tuple[int, str], float],
    index: dict[int, int],
) -> tuple[dict[tuple[int, int], float], Floats]:
    """The share that each diversion takes, and what the fixed flows add to each reach."""
    shares = {}
    moved = np.zeros(len(index))
    for (reach, number), (to, rule) in diversions.items():
        flow = flows.get((reach, number), 0.0)
        shares[index[reach], index[to]] = flow if rule == "FRACTION" else 0.0
        if rule in ("UPTO", "THRESHOLD"):
            moved[index[reach]] -= flow
            moved[index[to]] += flow
    return shares, moved


def _routing(
    file: str,
    index: dict[int, int],
    lines: Sequence[list[str]],
    fractions: Floats,
    diverted: dict[tuple[int, int], float],
) -> Routing:
    """What is not diverted is shared among the reaches downstream, by their fractions."""
    shares = dict(diverted)
    for reach, *others in ([round(float(word)) for word in line] for line in lines):
        place = index[reach]
        below = [index[-other] for other in others if other < 0 and (place, index[-other]) not in diverted]
        left = 1.0 - sum(share for (source, _), share in diverted.items() if source == place)
        total = max(float(fractions[below].sum()), 1e-30)
        shares |= {(place, other): left * fractions[other] / total for other in below}
    upstream, downstream = np.array(list(shares), np.int64).reshape(-1, 2).T
    labels = tuple((number,) for number in index)
    return Routing(file, labels, upstream, downstream, np.array(list(shares.values())))
