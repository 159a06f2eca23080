"""A site as input for MODFLOW-2005 or NWT, spelt in one of the many ways that those accept."""

import struct

import numpy as np
from models.modflow.spellings.site import text

SOLVERS = {
    "PCG": ["200 100 1", "1e-7 1e-5 1 2 0 3 1"],
    "PCGN": ["200 100 1e-6 1e-7", "0.99 1 0 0", "0 1.0 0.001 0.01 0", "0 0.001 2 -1 1"],
    "DE4": ["200 0 0 0", "3 2 1 1e-7 0"],
    "NWT": ["1e-7 1e-5 300 1e-5 1 0 0 SIMPLE"],
}
FIXED_SOLVER = [f"{200:10}{100:10}{1:10}", f"{'1e-7':>10}{'1e-5':>10}{1:10}{2:10}{0:10}{3:10}{1:10}"]
DRY = -888.0


class Writer:
    """Arrays must be written in the program's order, since several may share a file."""

    def __init__(self, choices):
        self.choices, self.files, self.entries = choices, {}, {}

    def array(self, name, values, own_unit, flat=False):
        """The lines for an array in the package on `own_unit`."""
        choices, values = self.choices, np.atleast_2d(values)
        whole, label = values.dtype.kind == "i", choices.label(name)
        ways = ["internal", "format", "numeric", "open/close", "external", "shared", "shared", "own unit"]
        way = choices.pick(f"way of {name}", *ways, *["binary", "shared binary"] * (not whole and not flat))
        if np.ptp(values) == 0 and choices.chance(f"constant {name}", 0.7):
            value = f"{values.flat[0]:.9g}"
            numeric = f"{0:10}{value:>10}{'':20}{-1:10}{label}"
            return [
                choices.pick(f"record of {name}", f"{choices.word(name, 'CONSTANT')} {value}{label}", numeric)
            ]
        factor = (
            choices.pick(f"factor of {name}", 1, 1, 0)
            if whole
            else choices.pick(f"factor of {name}", 1.0, 0.0, 0.5, 4.0)
        )
        stored = values if whole else values / (factor or 1)
        form, rows = "(FREE)", choices.rows(name, stored, by_row=True)
        if way in ("format", "numeric"):
            count = choices.pick(f"count of {name}", 3, 10)
            form, field = (f"({count}I3)", "{:3d}") if whole else (f"({count}E16.9)", "{:16.9E}")
            rows = [
                "".join(map(field.format, row[at : at + count]))
                for row in stored
                for at in range(0, len(row), count)
            ]
        options, file = f"{factor} {choices.word(name, form)} -1{label}", name.replace(" ", "_") + ".dat"
        if "binary" in way:
            header = struct.pack("<2i2f16s3i", 1, 1, 1, 1, b"ARRAY".rjust(16), *stored.shape[::-1], 1)
            data, options = header + stored.astype("<f4").tobytes(), f"{factor} (BINARY) -1{label}"
        else:
            data = text(rows)
        if way in ("internal", "format"):
            return [f"{choices.word(name, 'INTERNAL')} {options}", *rows]
        if way == "numeric":
            return [f"{own_unit:10}{factor:10}{form:20}{-1:10}{label}", *rows]
        if way == "own unit":
            return [f"EXTERNAL {own_unit} {options}", *rows]
        if way in ("open/close", "binary"):
            file = choices.pick(f"folder of {name}", "", "arrays/") + file
            self.files[file] = data
            return [f"{choices.word(name, 'OPEN/CLOSE')} {file} {options}"]
        file = {"external": file, "shared": "all.dat", "shared binary": "all.bin"}[way]
        kind = "DATA(BINARY)" if "binary" in way else "DATA"
        status = choices.pick(f"status of {file}", "", " OLD", " # input")
        unit = self.entries.setdefault(file, (kind, 100 + len(self.entries), status))[1]
        self.files[file] = self.files.get(file, b"") + data
        return [f"{choices.word(name, 'EXTERNAL')} {unit} {options}"]


def program(site):
    return "mf2005" if solver(site) == "PCGN" else "mfnwt"


def package(site):
    return site.choices.pick("package", "LPF", "LPF", "UPW", "BCF6")


def is_free(site):
    return package(site) == "UPW" or site.choices.chance("free", 0.75)


def solver(site):
    if package(site) == "UPW":
        return "NWT"
    return site.choices.pick("solver", "PCG", "PCG", "PCGN", "DE4") if is_free(site) else "PCG"


def write(site, factor, all_heads, transport):
    """The files, with the conductivity times `factor`. With `all_heads`, they are saved at every step."""
    choices, writer, (layers, rows, columns) = site.choices, Writer(site.choices), site.shape
    heading = choices.pick("heading", [], ["# version 3; version 2 failed to converge in time step 4"])
    dis = [
        *heading,
        f"{layers} {rows} {columns} {len(site.periods)} 4 2{choices.label('dis')}",
        "0 " * layers,
    ]
    dis += writer.array("delr", site.widths, 11, flat=True) + writer.array(
        "delc", site.heights, 11, flat=True
    )
    for index, level in enumerate([30.0, *site.bottoms]):
        dis += writer.array(f"surface {index}", np.full((rows, columns), level), 11)
    for index, (_, steps, multiplier, steady) in enumerate(site.periods):
        kind = choices.word("period", "SS" if steady else "TR")
        dis.append(f"{site.period_text(index)} {steps} {multiplier} {kind}{choices.label('period')}")
    bas = [
        *heading,
        choices.pick("options", "FREE", "free chtoch", " # FREE") if is_free(site) else "no options",
    ]
    for layer in range(layers):
        bas += writer.array(f"ibound {layer}", site.bound[layer], 13)
    bas.append(f"{choices.pick('hnoflo', -999.99, 0.0, 1e30):10}")
    for layer in range(layers):
        bas += writer.array(f"strt {layer}", site.start[layer], 13)

    packages = {"DIS": (11, dis), "BAS6": (13, bas)}
    k = site.k * factor
    named = package(site) != "BCF6" and choices.chance("parameters", 0.25)
    if named or choices.chance("multipliers", 0.2):
        packages["MULT"] = (16, [str(layers)])
        for layer in range(layers):
            packages["MULT"][1].extend([f"M{layer}", *writer.array(f"mult {layer}", k[layer] / 2, 16)])
    if named or choices.chance("zones", 0.2):
        zones = 1 + np.indices((rows, columns)).sum(axis=0) % 2
        packages["ZONE"] = (17, ["1", "Z", *writer.array("zones", zones, 17)])
    properties = _bcf(site, writer, k) if package(site) == "BCF6" else _lpf(site, writer, k, named)
    packages[package(site)] = (15, properties)
    well = [f"{1:10}{0:10}"]
    for rate in site.rates:
        well += [f"{1:10}{0:10}", f"{site.cell_text(site.well)}{rate:10}{choices.label('well')}"]
    packages["WEL"] = (20, well)
    packages[solver(site)] = (27, SOLVERS[solver(site)] if is_free(site) else FIXED_SOLVER)
    if control := _output_control(site, all_heads):
        packages["OC"] = (14, control)
    if transport and (all_heads or choices.chance("lmt", 0.7)):
        packages["LMT6"] = (
            30,
            ["OUTPUT_FILE_NAME m.ftl", "OUTPUT_FILE_UNIT 54", "OUTPUT_FILE_HEADER extended"],
        )
    return _with_name_file(site, writer, packages)


def _with_name_file(site, writer, packages):
    choices, files = site.choices, writer.files
    entries = [
        f"{choices.word(kind, kind)} {unit} m.{kind.lower()}{choices.label(kind)}"
        for kind, (unit, _) in packages.items()
    ]
    entries += [f"{kind} {unit} {file}{status}" for file, (kind, unit, status) in writer.entries.items()]
    entries += ["DATA(BINARY) 51 m.hds" + choices.pick("replace", "", " REPLACE"), "# a comment", ""]
    entries.sort(key=lambda entry: choices.pick(f"place of {entry.split()[:1]}", *range(5)))
    files |= {f"m.{kind.lower()}": text(lines) for kind, (_, lines) in packages.items()}
    for unit, kind in enumerate((package(site), "OC", "DIS", "BAS6"), 60):
        if kind in packages and choices.chance(f"left-over {kind}", 0.15):
            entries.insert(0, f"{kind} {unit} old.{kind.lower()}")
            files[f"old.{kind.lower()}"] = files[f"m.{kind.lower()}"].replace(b"5", b"7")
    return files | {"m.nam": text(["#xll:500; yll:700.0; rotation:0", "LIST 2 m.lst", *entries])}


def _lpf(site, writer, k, named):
    choices, (layers, rows, columns) = site.choices, site.shape
    upw = package(site) == "UPW"
    options = (
        "" if upw else choices.pick("lpf options", "", "", " THICKSTRT", " # THICKSTRT", " NOVFC thickstrt")
    )
    first = choices.pick("first type", 1, 1 if upw else -1) if site.convertible or options else 0
    if first and not site.convertible:
        first = -1
    convertible = first > 0 or (first < 0 and not options)
    anisotropy = [choices.pick(f"chani {layer}", 1.0, 0.7, -1.0) for layer in range(layers)]
    ratios = [choices.pick(f"layvka {layer}", 0, 1) for layer in range(layers)]
    lines = [f"0 {DRY} {layers * named}{choices.pick('iphdry', ' 0', ' 1') * upw}{options}"]
    flags = ([first] + [0] * (layers - 1), [0] * layers, anisotropy, ratios, [0] * layers)
    for index, values in enumerate(flags):
        lines += choices.rows(f"flags {index}", np.array(values))
    for layer in range(layers * named):
        cluster = choices.pick(f"cluster {layer}", "ALL", "Z 1 2", "z 2 1 0 3")
        lines += [f"K{layer} hk 2.0 1{choices.label('parameter')}", f"{layer + 1} m{layer} {cluster}"]

    def even(name, value):
        return writer.array(name, np.full((rows, columns), value), 15)

    for layer in range(layers):
        lines += ["0"] if named else writer.array(f"hk {layer}", k[layer], 15)
        lines += even(f"hani {layer}", 0.8) if anisotropy[layer] < 0 else []
        lines += even(f"vka {layer}", 5.0 if ratios[layer] else 0.5)
        lines += even(f"ss {layer}", 1e-3) if site.transient else []
        lines += even("sy", 0.1) if site.transient and convertible and not layer else []
    return lines


def _bcf(site, writer, k):
    (layers, rows, columns), free = site.shape, is_free(site)
    types = [site.choices.pick("first type", 1, 3) * site.convertible]
    types += [site.choices.pick(f"type {layer}", 0, 2, 3) for layer in range(1, layers)]
    lines = [f"0 {DRY} 0 1.0 1 0{site.choices.label('bcf')}" if free else f"{0:10}{DRY:10}{0:10}"]
    lines += [" ".join(map(str, types)) if free else "".join(f"{kind:2}" for kind in types)]
    lines += writer.array("trpy", np.full(layers, 0.8), 15, flat=True)

    def even(name, value):
        return writer.array(name, np.full((rows, columns), value), 15)

    for layer, kind in enumerate(types):
        lines += even(f"sf1 {layer}", 0.01) if site.transient else []
        lines += writer.array(f"hk {layer}", k[layer] * (1 if kind in (1, 3) else 10), 15)
        lines += even(f"vcont {layer}", 0.05) if layer < layers - 1 else []
        lines += even(f"sf2 {layer}", 0.1) if site.transient and kind in (2, 3) else []
    return lines


def _output_control(site, all_heads):
    style = "all" if all_heads else site.choices.pick("oc", "all", "last", "numeric", "print", None)
    steps = [
        (period, step, step == count)
        for period, (_, count, *_) in enumerate(site.periods, 1)
        for step in range(1, count + 1)
    ]
    if style == "numeric":
        return [f"{0:10}{0:10}{51:10}{0:10}"] + [
            f"{0:10}{1:10}{0:10}{0:10}",
            f"{0:10}{0:10}{1:10}{0:10}",
        ] * len(steps)
    lines = ["HEAD SAVE UNIT 51"]
    for period, step, last in steps:
        if last or style == "all":
            lines += [f"period {period} step {step}", "PRINT BUDGET" if style == "print" else "  save head"]
    return style and lines
