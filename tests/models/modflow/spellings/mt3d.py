"""A site's transport as input for MT3D-USGS, spelt in one of the many ways that it accepts."""

import numpy as np
from models.modflow.spellings.site import text


def _array(choices, name, values):
    values, label = np.atleast_2d(values), choices.label(name)
    field, form = ("{:3d}", "(20I3)") if values.dtype.kind == "i" else ("{:12.4f}", "(20F12.4)")
    way = choices.pick(f"way of {name}", "constant", "constant", "own unit", "formatted", "free", "blocks")
    rows = ["".join(map(field.format, row)) for row in values]
    if way == "constant" and np.ptp(values) == 0:
        return [f"{0:10}{values.flat[0]:10}{'':20}{-1:10}{label}"]
    if way == "free":
        return [f"{103:10}{0:10}{'':20}{-1:10}{label}", *choices.rows(name, values)]
    if way == "blocks":
        blocks = [f"{i + 1} {i + 1} {j + 1} {j + 1} {value}" for (i, j), value in np.ndenumerate(values)]
        return [f"{101:10}{1:10}{'':20}{-1:10}{label}", str(len(blocks)), *blocks]
    return [f"{31 if way == 'own unit' else 100:10}{1:10}{form:20}{-1:10}{label}", *rows]


def print_times(site):
    """Times at which the model saves, and cuts its steps; the last third of the first period and the end."""
    ends = np.cumsum([length for length, *_ in site.periods])
    return [round(ends[0] * 2 / 3)] if site.choices.chance("print times", 0.25) else []


def species(site):
    """Their number, and the one that is asked for."""
    return site.choices.pick("species", (1, 1), (1, 1), (2, 1), (2, 2))


def write(site, every_step, links, single_steps=False):
    """`links` are the name file's entries for the flows."""
    choices, (layers, rows, columns), count = site.choices, site.shape, species(site)[0]
    btn = ["a model", "of failure to converge on a title"]
    btn += [
        f"{layers:10}{rows:10}{columns:10}{len(site.periods):10}{count:10}{count:10}{choices.label('sizes')}"
    ]
    btn += ["D   M   KG", "T F T F T", f"{int(site.convertible):2}" + " 0" * (layers - 1)]
    btn += _array(choices, "t delr", site.widths) + _array(choices, "t delc", site.heights)
    btn += _array(choices, "htop", np.full((rows, columns), 30.0))
    bound, start = np.abs(site.bound), np.full(site.shape, site.background)
    bound[site.source], start[site.source] = -1, site.background + 50
    thickness = np.broadcast_to(-np.diff([30.0, *site.bottoms])[:, None, None], site.shape)
    arrays = [thickness, np.full(site.shape, 0.2), bound, *(start / number for number in range(1, count + 1))]
    for index, values in enumerate(arrays):
        for layer in range(layers):
            btn += _array(choices, f"btn {index} {layer}", values[layer])
    btn.append(f"{choices.pick('cinact', 1e30, -1.0, 999.0):10}{0.01:10}")
    btn.append(f"{0:10}" * 4 + f"{'T' if every_step else choices.pick('savucn', 'T', 'F'):>10}")
    if times := print_times(site):
        btn += [f"{len(times):10}", "".join(f"{time:10}" for time in times)]
    else:
        btn.append(f"{-1 if every_step else choices.pick('nprs', 0, -1, -3):10}")
    btn += choices.pick("points", [f"{0:10}{1:10}"], [f"{1:10}{2:10}", site.cell_text(site.well)])
    btn.append(f"{'F':>10}{1:10}")
    for length, steps, multiplier, _ in site.periods:
        btn += [
            f"{length:10}{1 if single_steps else steps:10}{multiplier:10}",
            f"{length / 10:10g}{50000:10}{1:10}{0:10}",
        ]
    scheme = choices.pick("advection", 0, -1 if site.periods[0][0] < 1000 else 0)
    packages = {
        "BTN": (31, btn),
        "ADV": (32, [f"{scheme:10}{0.75:10}{0:10}{1:10}"]),
        "SSM": (34, ["T F F F F F", f"{99:10}", *[f"{0:10}"] * len(site.periods)]),
        "GCG": (
            35,
            [choices.pick("iterations", "1 200 3 0", "20 50 3 0", "1, 2000, 2, 0 limits"), "1 1e-6 0"],
        ),
    }
    if choices.chance("own tob", 0.2):
        packages["TOB"] = (36, ["1 0 0", "own 71 0 0", "1 1.0 0 0 0", "w 1 1 2 1 -1 0 0 1 0"])
    entries = [f"{choices.word(kind, kind)} {unit} t.{kind.lower()}" for kind, (unit, _) in packages.items()]
    files = {f"t.{kind.lower()}": text(lines) for kind, (_, lines) in packages.items()}
    if choices.chance("left-over BTN", 0.15):
        entries.insert(0, "BTN 41 old.btn")
        files["old.btn"] = files["t.btn"].replace(b"0.2", b"0.4")
    return files | {"t.nam": text(["LIST 16 t.lst", *links, *entries])}
