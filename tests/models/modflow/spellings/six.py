"""A site as input for MODFLOW 6, spelt in one of the many ways that it accepts, with or without GWT."""

import struct

import numpy as np
from models.modflow.spellings.site import text

SOLVER = {
    "NONLINEAR": ["OUTER_DVCLOSE 1e-8", "OUTER_MAXIMUM 200"],
    "LINEAR": ["INNER_DVCLOSE 1e-9", "INNER_RCLOSE 1e-8", "LINEAR_ACCELERATION BICGSTAB"],
}


class Writer:
    def __init__(self, choices):
        self.choices, self.files = choices, {}

    def package(self, file, blocks):
        choices, lines = self.choices, []
        for name, body in blocks.items() if isinstance(blocks, dict) else blocks:
            comment = choices.pick(
                f"comment in {file}", [], ["# a comment"], ["", "  ! another"], ["// a third"]
            )
            lines += [*comment, f"{choices.word(file, 'BEGIN')} {choices.word(file, name)}", *comment]
            lines += [*(f"  {line}" for line in body), f"{choices.word(file, 'END')} {name.split()[0]}"]
        self.files[file] = text(lines)
        return file

    def array(self, name, values, key=None):
        key, keyword = key or name, self.choices.word(name, name)
        if values.ndim == 3 and self.choices.chance(f"layered {key}", 0.5):
            layers = (self._values(f"{key} {at}", layer, by_row=True) for at, layer in enumerate(values))
            return [
                f"{keyword} {self.choices.word(key, 'LAYERED')}",
                *(line for lines in layers for line in lines),
            ]
        return [keyword + self.choices.pick(f"after {key}", "", " # not LAYERED"), *self._values(key, values)]

    def _values(self, name, values, by_row=False):
        choices, whole = self.choices, values.dtype.kind == "i"
        if np.ptp(values) == 0 and choices.chance(f"constant {name}", 0.7):
            label = choices.pick(f"label of {name}", "", " anisotropy factor applied", " # FACTOR 3")
            return [f"{choices.word(name, 'CONSTANT')} {values.flat[0]:.12g}{label}"]
        factor = 1 if whole else choices.pick(f"factor of {name}", 1, 1, 0.5, 4.0)
        forms = ["FACTOR {}", "factor {} iprn 1"]
        if name.startswith("K"):  # which every version since 6.4 reads with its newer reader
            forms += ["FACTOR {} # as calibrated", "IPRN 1 FACTOR {}", "# FACTOR {}", "FACTOR 7 FACTOR {}"]
        options = choices.pick(f"options of {name}", *forms, *[""] * 3 * (factor == 1)).format(factor)
        stored = values if whole else values / factor
        rows = choices.rows(name, stored.reshape(-1, stored.shape[-1]), by_row)
        way = choices.pick(f"way of {name}", "internal", "internal", "text", "binary")
        if way == "internal":
            return [f"{choices.word(name, 'INTERNAL')} {options}", *rows]
        file = choices.pick(f"folder of {name}", "", "in/", "my arrays/") + name.replace(" ", "_")
        self.files[file] = text(rows)
        if way == "binary" and values.ndim == 2:
            header = struct.pack("<2i2d16s3i", 1, 1, 1, 1, b"ARRAY".rjust(16), *values.shape[::-1], 1)
            self.files[file] = header + stored.astype("<i4" if whole else "<f8").tobytes()
            options = f"FACTOR {factor} (BINARY)"
        return [f"{choices.word(name, 'OPEN/CLOSE')} '{file}' {options}"]


def _grid(site, writer, file):
    layers, rows, columns = site.shape
    arrays = {
        "DELR": site.widths,
        "DELC": site.heights,
        "TOP": np.full((rows, columns), 30.0),
        "BOTM": np.broadcast_to(site.bottoms[:, None, None], site.shape),
        "IDOMAIN": np.abs(site.bound),
    }
    data = [line for name, values in arrays.items() for line in writer.array(name, values)]
    sizes = [f"NLAY {layers}", f"NROW {rows}", f"NCOL {columns}"]
    return writer.package(
        file,
        {
            "OPTIONS": ["LENGTH_UNITS meters", "XORIGIN 500", "yorigin 7.0D2 # m"],
            "DIMENSIONS": sizes,
            "GRIDDATA": data,
        },
    )


def _cell(cell):
    return " ".join(str(index + 1) for index in cell)


def _saving(site, everything):
    """Heads and budgets at the same steps, as transport needs. All choices include each period's end."""
    steps = (
        "ALL" if everything else site.choices.pick("saved steps", "ALL", "LAST", "FREQUENCY 1", "STEPS 1 2 3")
    )
    return [f"SAVE HEAD {steps}", f"SAVE BUDGET {steps}"]


def saves_last(site):
    return _saving(site, False)[0].endswith("LAST")


def write(site, factor, all_heads, transport):
    """The files, with the conductivity times `factor`. `transport` is None, "same", "second" or "mt3d"."""
    choices, writer = site.choices, Writer(site.choices)
    types = np.zeros(site.shape, int)
    types[0] = site.convertible
    data = writer.array("ICELLTYPE", types)
    data += writer.array("K", site.k * factor)
    if choices.chance("left-over K", 0.15):
        data += ["K", "CONSTANT 77"]
    options = ["SAVE_SPECIFIC_DISCHARGE", "SAVE_SATURATION"]
    if vertical := choices.pick("k33", None, "values", "ratio"):
        data += writer.array("K33", np.full(site.shape, 0.3))
        options += ["K33OVERK"] * (vertical == "ratio")
    npf = [("OPTIONS", options), ("GRIDDATA", data)]
    npf += [("GRIDDATA", ["K", "CONSTANT 55"])] * choices.chance("second block", 0.1)
    fixed = [f"{_cell(cell)} {site.start[tuple(cell)]}" for cell in np.argwhere(site.bound < 0)]
    if choices.chance("list file", 0.5):
        writer.files["lists/chd.txt"], fixed = text(fixed), ["OPEN/CLOSE lists/chd.txt"]
    rates = {f"PERIOD {at}": [f"{_cell(site.well)} {rate}"] for at, rate in enumerate(site.rates, 1)}
    packages = {
        "DIS6": _grid(site, writer, "m.dis"),
        "IC6": writer.package("m.ic", {"GRIDDATA": writer.array("STRT", site.start)}),
        "NPF6": writer.package("m.npf", npf),
        "CHD6": writer.package("m.chd", {"DIMENSIONS": ["MAXBOUND 99"], "PERIOD 1": fixed}),
        "WEL6": writer.package("m.wel", {"DIMENSIONS": ["MAXBOUND 1"], **rates}),
    }
    if site.transient:
        storage = [*writer.array("ICONVERT", types), "SS", "CONSTANT 1e-3", "SY", "CONSTANT 0.1"]
        states = {
            f"PERIOD {at}": ["STEADY-STATE" if steady else "TRANSIENT"]
            for at, (*_, steady) in enumerate(site.periods, 1)
        }
        packages["STO6"] = writer.package("m.sto", {"GRIDDATA": storage, **states})
    if all_heads or transport or choices.chance("oc", 0.7):
        outputs = ["HEAD FILEOUT m.hds", "BUDGET FILEOUT m.cbc"]
        packages["OC6"] = writer.package("m.oc", {"OPTIONS": outputs, "PERIOD 1": _saving(site, all_heads)})
    newton = ["NEWTON"] * choices.chance("newton", 0.4)
    _name_file(writer, "m.nam", ["SAVE_FLOWS", *newton], packages)
    models = {"m": "GWF6"}
    if transport == "same":
        models["t"] = _gwt(site, writer, [])
    _simulation(site, writer, models)
    if transport == "second":
        second = Writer(choices)
        links = ["GWFHEAD FILEIN ../m.hds", "GWFBUDGET FILEIN ../m.cbc"]
        _simulation(site, second, {"t": _gwt(site, second, links)})
        writer.files |= {f"gwt/{name}": data for name, data in second.files.items()}
    return writer.files


def _name_file(writer, file, options, packages):
    entries = [f"{writer.choices.word(file, kind)} {name}" for kind, name in packages.items()]
    writer.package(file, {"OPTIONS": options, "PACKAGES": entries})


def _gwt(site, writer, links):
    start = np.full(site.shape, site.background)
    source = {"DIMENSIONS": ["MAXBOUND 1"], "PERIOD 1": [f"{_cell(site.source)} {site.background + 50}"]}
    control = {"OPTIONS": ["CONCENTRATION FILEOUT t.ucn"], "PERIOD 1": ["SAVE CONCENTRATION ALL"]}
    packages = {
        "DIS6": _grid(site, writer, "t.dis"),
        "IC6": writer.package("t.ic", {"GRIDDATA": writer.array("STRT", start, "solute")}),
        "ADV6": writer.package("t.adv", {"OPTIONS": []}),
        "MST6": writer.package("t.mst", {"GRIDDATA": ["POROSITY", "CONSTANT 0.2"]}),
        "SSM6": writer.package("t.ssm", {"SOURCES": []}),
        "CNC6": writer.package("t.cnc", source),
        "OC6": writer.package("t.oc", control),
    }
    if links:
        packages["FMI6"] = writer.package("t.fmi", {"PACKAGEDATA": links})
    _name_file(writer, "t.nam", [], packages)
    return "GWT6"


def _simulation(site, writer, models):
    periods = [
        f"{site.period_text(at)} {steps} {growth}" for at, (_, steps, growth, _) in enumerate(site.periods)
    ]
    timing = {"OPTIONS": ["TIME_UNITS days"], "DIMENSIONS": [f"NPER {len(periods)}"], "PERIODDATA": periods}
    exchanges = [f"GWF6-GWT6 {writer.package('m.gwfgwt', {})} m t"] if len(models) > 1 else []
    blocks = {
        "OPTIONS": [],
        "TIMING": [f"TDIS6 {writer.package('m.tdis', timing)}"],
        "MODELS": [f"{kind} {name}.nam {name}" for name, kind in models.items()],
        "EXCHANGES": exchanges,
        "SOLUTIONGROUP 1": [f"IMS6 {writer.package(f'{name}.ims', SOLVER)} {name}" for name in models],
    }
    writer.package("mfsim.nam", blocks)
