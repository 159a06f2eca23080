"""SFR of MODFLOW 6, as rectangular reaches. A setting of a reach holds until a later period replaces it."""

from collections.abc import Iterator, Sequence

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.mf6_lists import (
    SET_ANEW,
    auxiliary,
    list_blocks,
    reach_setting,
    read_cell,
)
from postrisk_mpi.models.modflow.simulation import Package
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_series import Values
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Boundary, Routing

_REACH = ("rlen", "rwid", "rgrd", "rtp", "rbth", "rhk", "man", "ncon", "ustrf", "ndv")

Settings = dict[str, dict[int, str]]  # by reach, under the key of their input or else their keyword


def read_streams(
    model: GridModel, package: Package, key: str, sources: Sources, values: Values, notes: list[str]
) -> Iterator[Boundary]:
    """One for each stress period."""
    source = model.stage.bundle.open(package.file)
    options, names = blocks.settings(model.stage, source, "OPTIONS"), [*_REACH, *auxiliary(model, source)]
    lines = {
        (one.name, one.period): list(map(blocks.keywords, one.lines))
        for one in list_blocks(model, source, package.kind)
    }
    rows, size = lines["PACKAGEDATA", 0], len(model.part.shape)
    index = {int(row[0]): at for at, row in enumerate(rows)}
    cells = np.array([-1 if row[1] in ("NONE", "0") else read_cell(model, source, row[1:]) for row in rows])
    rows = [row[2 if row[1] == "NONE" else 1 + size :] for row in rows]
    factor = source.value(options.get("UNIT_CONVERSION", "1"), "UNIT_CONVERSION")
    factor *= source.value(options.get("LENGTH_CONVERSION", "1"), "LENGTH_CONVERSION") ** (1 / 3)
    factor *= source.value(options.get("TIME_CONVERSION", "1"), "TIME_CONVERSION")
    diversions = {(int(row[0]), row[1]): (int(row[2]), row[3]) for row in lines.get(("DIVERSIONS", 0), [])}
    settings, taken, routing = Settings(), dict[tuple[int, str], str](), None
    starts = sources.changing_periods(source.origin)

    def column(key: str, before: Numbers) -> Numbers:
        """With the reaches' settings under this key."""
        given = settings.get(key, {})
        reaches, own = np.array(list(given), np.int64), values.read(list(given.values()), period)
        return before.replaced(
            reaches, sources.numbers(source.origin, key.partition(":")[0], own, cells[reaches], period, key)
        )

    for period in range(model.periods):
        for words in (new := lines.get(("PERIOD", period), [])):
            if words[1] == "DIVERSION":
                taken[int(words[0]), words[2]] = words[3]
            else:
                setting, place = reach_setting(words) or (words[1], 2)
                settings.setdefault(setting, {})[index[int(words[0])]] = words[place]
        if not period or new or values.series or period in starts:
            own = {name: values.read([row[at] for row in rows], period) for at, name in enumerate(names)}
            numbers = {
                name: sources.numbers(source.origin, name, one, cells, period, name)
                for name, one in own.items()
            }
            status = np.array([settings.get("STATUS", {}).get(at, "ACTIVE") for at in range(len(rows))])
            zero, area = sources.formulas.certain(np.zeros(len(rows))), own["rlen"] * own["rwid"]
            shares, moved = _diverted(
                diversions, {one: values.read([word], period)[0] for one, word in taken.items()}, index
            )
            routing = routing or _routing(
                package.file,
                index,
                lines["CONNECTIONDATA", 0],
                column("UPSTREAM_FRACTION", numbers["ustrf"]).scales,
                shares,
            )
            inflow = column("inflow", zero) + column("runoff", zero) + moved
            inflow = inflow + (column("RAINFALL", zero) - column("EVAPORATION", zero)) * area
            rating = (
                column(f"man{SET_ANEW}", numbers["man"]) / (factor * own["rwid"] * np.sqrt(own["rgrd"]))
            ).power(0.6)
            simple = status == "SIMPLE"
            columns = {name: column(name + SET_ANEW, numbers[name]) for name in names[len(_REACH) :]} | {
                "cond": column(f"rhk{SET_ANEW}", numbers["rhk"])
                * (area / np.maximum(own["rbth"], 1e-30) * (status != "INACTIVE")),
                "level": numbers["rtp"].replaced(simple, column("stage", numbers["rtp"])[simple]),
                "bottom": numbers["rtp"] - own["rbth"],
                "rating": rating.replaced(simple, 0.0),
                "inflow": inflow * (status != "INACTIVE"),
            }
            boundary = Boundary("sfr", key, cells, columns, np.array(list(index)), routing=routing)
        yield boundary


def _diverted(
    diversions: dict[tuple[int, str], tuple[int, str]],
    flows: dict[tuple[int, str], float],
    index: dict[int, int],
) -> tuple[dict[tuple[int, int], float], Floats]:
    """The share that each diversion takes, and what the fixed flows add to each reach."""
    shares, moved = {}, np.zeros(len(index))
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
        own = index[reach]
        below = [index[-one] for one in others if one < 0 and (own, index[-one]) not in diverted]
        left = 1.0 - sum(share for (source, _), share in diverted.items() if source == own)
        total = max(float(fractions[below].sum()), 1e-30)
        shares |= {(own, one): left * fractions[one] / total for one in below}
    ends: Ints = np.array(list(shares), np.int64).reshape(-1, 2).T
    return Routing(
        file, tuple((number,) for number in index), ends[0], ends[1], np.array(list(shares.values()))
    )
