"""One random model through postrisk and through the executables.

postrisk gets the model and a field. The executables get the same files, spelt the same way, with the field
already in their arrays, and FloPy reads what they save. The reference shares no code with the product.
"""

import contextlib

import flopy
import numpy as np
from models.modflow import sites
from models.modflow.spellings import classic, mt3d, six
from models.modflow.spellings.site import Site

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError

FAMILIES = (
    "classic",
    "classic",
    "classic",
    "classic+mt3d",
    "classic+mt3d",
    "six",
    "six",
    "six+same",
    "six+second",
    "six+mt3d",
)
HEAD_TOLERANCE = 2e-4  # m; the heads span 2 m
SOLUTE_TOLERANCE = 50 * 2e-4  # the source is 50 above the background


class RejectedError(Exception):
    """The executables do not run this model, so there is nothing to compare with."""


def family(seed):
    return FAMILIES[seed % len(FAMILIES)]


def _write(folder, site, factor, reference, all_heads):
    flow, _, transport = family(site.choices.seed).partition("+")
    files = (classic if flow == "classic" else six).write(site, factor, all_heads, transport)
    if transport == "mt3d" and flow == "classic":
        files |= mt3d.write(site, reference, ["FTL 10 m.ftl"])
    elif transport == "mt3d":
        links = ["FT6 21 m.hds", "FT6 22 m.cbc", "FT6 23 m.dis.grb"]
        files |= mt3d.write(site, reference, links, single_steps=six.saves_last(site))
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def _run(program, folder, *words):
    ended, said = sites.attempt(program, folder, *words)
    if not ended or "failed" in said.lower():
        raise RejectedError(f"{program}: {said[-600:]}")


def _reference(folder, site, factor):
    """The times and arrays of the heads, and of the concentrations if there is transport."""
    flow, _, transport = family(site.choices.seed).partition("+")
    words = [classic.program(site), "m.nam"] if flow == "classic" else ["mf6"]
    _write(folder / "heads", site, factor, True, True)
    _run(words[0], folder / "heads", *words[1:])
    heads = sites.saved(folder / "heads/m.hds")
    if not transport:
        return heads, None
    own = folder / "heads"
    if flow == "six":  # transport depends on which steps the user saves
        _write(own := folder / "solute", site, factor, True, False)
        _run("mf6", own)
    if transport == "mt3d":
        _run("mt3dusgs", own, "t.nam")
        with contextlib.closing(flopy.utils.UcnFile(own / f"MT3D00{mt3d.species(site)[1]}.UCN")) as file:
            return heads, (np.array(file.get_times(), float), file.get_alldata(nodata=None).astype(float))
    if transport == "second":
        _run("mf6", own := own / "gwt")
    return heads, sites.saved(own / "t.ucn", "concentration")


def _questions(site, heads, solute):
    """The rows of a data table with their answers, and a quantity with its answer."""
    rng = np.random.default_rng(site.choices.seed)
    cells = [tuple(cell) for cell in rng.permutation(np.argwhere(site.bound > 0))[:3]]
    steps = np.cumsum([steps for _, steps, *_ in site.periods]) - 1
    ends = np.cumsum([length for length, *_ in site.periods])
    rows = [
        ("head", cell, f"{end:.10g}", heads[1][step][cell])
        for cell in cells
        for end, step in zip(ends, steps, strict=True)
    ]
    rows.append(("drawdown", site.well, "", site.start[site.well] - heads[1][-1][site.well]))
    quantity = ("lowest_head", site.well, heads[1][(slice(None), *site.well)].min())
    if solute:
        times, values = solute
        for cell in [*cells[:2], (0, 0, 2)]:
            for step in {len(times) // 2, len(times) - 1}:
                rows.append(
                    (
                        "concentration",
                        cell,
                        repr(min(float(times[step]), float(ends[-1]))),
                        values[step][cell],
                    )
                )
        if "mt3d" not in family(site.choices.seed) or not mt3d.print_times(site):
            quantity = ("peak_concentration", (0, 0, 2), values[:, 0, 0, 2].max())
    return rows, quantity


def _case_file(folder, site, layers, rows, quantity):
    flow, _, transport = family(site.choices.seed).partition("+")
    x, y = 500 + np.cumsum(site.widths) - 1, 700 + np.cumsum(site.heights[::-1])[::-1] - 1  # near a corner
    lines = (f"{kind},{k + 1},{x[j]},{y[i]},{time},1,1\n" for kind, (k, i, j), time, _ in rows)
    (folder / "data.csv").write_text("kind,layer,x,y,time,value,std\n" + "".join(lines))
    keys = {"mt3d": f'transport = "t.nam"\nspecies = {mt3d.species(site)[1]}', "second": 'transport = "gwt"'}
    (folder / "case.toml").write_text(
        f"""
        prior = {{ kind = "field", mean = 0, std = 1, length = 50 }}
        data.file = "data.csv"
        data.replicates = true
        [model]
        kind = "modflow"
        folder = "model"
        flow = "{"m.nam" if flow == "classic" else "mfsim.nam"}"
        {keys.get(transport, "")}
        uncertain = {{ array = "horizontal", apply = "multiply", layers = {(layers + 1).tolist()} }}
        quantity = {{ kind = "{quantity[0]}", cells = [{[index + 1 for index in quantity[1]]}] }}
        """
    )
    return folder / "case.toml"


def compare(seed, folder):
    """The outcome (agrees, refused, failed or differs) and its particulars. Raises RejectedError."""
    site, rng = Site.draw(seed), np.random.default_rng([seed, 1])
    layers = np.sort(rng.permutation(site.shape[0])[: rng.integers(1, site.shape[0] + 1)])
    field = np.zeros(site.shape)
    field[layers] = rng.normal(0, 0.5, field[layers].shape)
    _reference(folder / "untouched", site, 1.0)
    rows, quantity = _questions(site, *_reference(folder / "direct", site, np.exp(field)))
    _write(folder / "model", site, 1.0, False, False)
    try:
        case = load_case(_case_file(folder, site, layers, rows, quantity))
    except InputError as error:
        return "refused", str(error)
    with contextlib.closing(case):
        runs = [run(field[layers].reshape(1, -1)) for run in (case.model.forward, case.model.quantity)]
    if causes := runs[0].causes + runs[1].causes:
        return "failed", causes[0]
    wanted = [(kind, answer) for kind, *_, answer in [*rows, quantity]]
    for (kind, answer), found in zip(wanted, [*runs[0].values[0], *runs[1].values], strict=True):
        if not abs(found - answer) <= (SOLUTE_TOLERANCE if "concentration" in kind else HEAD_TOLERANCE):
            return "differs", f"a {kind} of {found!r} for {answer!r}"
    return "agrees", ""
