"""One small model, typed in each of the ways that the programs accept. All must give the same heads.

It is a confined strip between fixed heads of 10 and 0, so the heads follow from resistances in series.
"""

import struct

import numpy as np
import pytest
from models.modflow import sites

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.parameters import Tables

pytestmark = pytest.mark.modflow

K = np.array([1.5, 2.0, 4.0, 2.5])
FIELD = np.array([0.3, -0.8, 0.5, 1.0])
ROWS = "1.5 2 4 2.5\n" * 2
DATA = "row,column,value,std\n1,2,0,1\n2,3,0,1\n"
KEYS = {"flow": "m.nam", "uncertain": {"array": "k", "apply": "multiply"}}
LPF = "0 -888 0\n0\n0\n1\n0\n0\n"
CLASSIC = {
    "m.nam": "LIST 7 m.lst\nDIS 10 m.dis\nBAS6 8 m.bas\nLPF 11 m.lpf\nPCG 19 m.pcg\n",
    "m.dis": "1 2 4 1 4 2\n0\nCONSTANT 10\nCONSTANT 10\nCONSTANT 0\nCONSTANT -5\n1 1 1 SS\n",
    "m.bas": "FREE\nINTERNAL 1 (FREE) 0\n"
    + "-1 1 1 -1\n" * 2
    + "0\nINTERNAL 1 (FREE) 0\n"
    + "10 5 5 0\n" * 2,
    "m.lpf": f"{LPF}INTERNAL 1 (FREE) 0\n{ROWS}CONSTANT 1\n",
    "m.pcg": "50 50 1\n1e-7 1e-6 1 2 0 3 1\n",
}


def binary(values):
    return (
        struct.pack("<2i2f16s3i", 1, 1, 1, 1, b"ANY".rjust(16), 4, 2, 1)
        + np.resize(values, 8).astype("<f4").tobytes()
    )


def hk(record, files=None, entries="", vka="CONSTANT 1\n"):
    return {"m.lpf": LPF + record + vka, "m.nam": CLASSIC["m.nam"] + entries, **(files or {})}


def oc(text, entries="DATA(BINARY) 50 m.hds\n"):
    return {"m.oc": text, "m.nam": CLASSIC["m.nam"] + "OC 20 m.oc\n" + entries}


def named(definitions, entries="", count=1, vka="CONSTANT 1\n", **files):
    """HK from parameters, with a multiplier array M that is K / 2 and zones Z that are the columns."""
    return {
        "m.lpf": LPF.replace("-888 0", f"-888 {count}") + definitions + "0\n" + vka,
        "m.nam": CLASSIC["m.nam"] + "MULT 30 m.mlt\nZONE 31 m.zon\n" + entries,
        "m.mlt": f"# multipliers\n3\nM\nINTERNAL 0.5 (FREE) 0\n{ROWS}two\nCONSTANT 2\nF function\n"
        "M + M * two 0\n",
        "m.zon": "1\nZ\nINTERNAL 1 (4I1) 0\n1234\n1234\n",
        **{f"m.{key}": text for key, text in files.items()},
    }


MULTIPLIERS_FIRST = hk(
    "EXTERNAL 40 1 (FREE) 0\n",
    {
        "k.dat": "9 9 9 9\n" * 2 + "1 2 3 4\n" * 2 + ROWS,
        "m.mlt": "1\nM\nEXTERNAL 40 1 (FREE) 0\n",
        "m.zon": "1\nZ\nEXTERNAL 40 1 (FREE) 0\n",
    },
    "ZONE 31 m.zon\nDATA 40 k.dat\nMULT 30 m.mlt\n",
)
WAYS = {
    "plain": {},
    "multiplier": hk("INTERNAL 0.5 (FREE) 0\n" + "3 4 8 5\n" * 2),
    "multiplier of zero": hk(f"internal 0 (free) -1  HK\n{ROWS}"),
    "implied decimals": hk("INTERNAL 1.0 (3F2.1) 0\n" + "152040\n25\n" * 2),
    "format with commas": hk("INTERNAL 1.0 '(2X,4F4.0)' 0\n" + "r  1.5  2.  4. 2.5\n" * 2),
    "repeats and D": hk("INTERNAL,5D-1,(FREE),0\n" + "3d0,1*4\n8 5 row\n" * 2),
    "numeric record": hk(f"{11:10}{0.5:10}{'(4F2.0)':20}{0:10}\n" + " 3 4 8 5\n" * 2),
    "numeric external": hk(f"{40:10}{1.0:10}{'(FREE)':20}{0:10}\n", {"k.dat": ROWS}, "DATA 40 k.dat\n"),
    "numeric binary": hk(f"{-40:10}{2.0:10}\n", {"k.bin": binary(K / 2)}, "DATA(BINARY) 40 k.bin\n"),
    "numeric binary, packed": hk(
        f"{-40:10}2.00000000\n", {"k.bin": binary(K / 2)}, "DATA(BINARY) 40 k.bin\n"
    ),
    "shared external": hk(
        "EXTERNAL 40 1 (FREE) 0\n",
        {"k.dat": ROWS + "1 1 1 1\n" * 2},
        "DATA 40 k.dat\n",
        "EXTERNAL 40 1 (FREE) 0\n",
    ),
    "shared binary": hk(
        "EXTERNAL 40 1 (BINARY) 0\n",
        {"k.bin": binary(K) + binary(1)},
        "DATA(BINARY) 40 k.bin OLD\n",
        "EXTERNAL 40 1 (BINARY) 0\n",
    ),
    "one file for two arrays": hk(
        "OPEN/CLOSE k.dat 1 (FREE) 0\n", {"k.dat": ROWS}, "", "OPEN/CLOSE K.DAT 1 (FREE) 0\n"
    ),
    "one file on two units": hk(
        "EXTERNAL 40 1 (FREE) 0\n",
        {"k.dat": ROWS},
        "DATA 40 k.dat OLD\nDATA 41 k.dat OLD\n",
        "EXTERNAL 41 1 (FREE) 0\n",
    ),
    "one file on a unit and by name": hk(
        "EXTERNAL 40 1 (FREE) 0\n", {"k.dat": ROWS}, "DATA 40 k.dat OLD\n", "OPEN/CLOSE k.dat 1 (FREE) 0\n"
    ),
    "multipliers and zones first on the unit": MULTIPLIERS_FIRST,
    "unreadable multipliers that HK does not use": hk(
        f"INTERNAL 1 (FREE) 0\n{ROWS}",
        {"m.mlt": "1\nM\nINTERNAL 1 '(BZ,4F2.0)' 0\n" + " 1 1 1 1\n" * 2},
        "MULT 30 m.mlt\n",
    ),
    "LPF listed twice": {
        "m.nam": CLASSIC["m.nam"].replace("LPF", "LPF 21 old.lpf\nLPF"),
        "old.lpf": CLASSIC["m.lpf"],
    },
    "output control listed twice": oc("PERIOD 1 STEP 1\nPRINT HEAD\n", "OC 21 new.oc\n")
    | {"new.oc": "PERIOD 1 STEP 1\n"},
    "a comment about convergence": {
        "m.dis": "# run 7 failed to converge in time step 2\n" + CLASSIC["m.dis"]
    },
    "binary file": hk("OPEN/CLOSE k.bin 2 (BINARY) 0\n", {"k.bin": binary(K / 2)}),
    "subfolder with a space": hk("OPEN/CLOSE 'My arrays\\K.dat' 1 (FREE) 0\n", {"my arrays/k.dat": ROWS}),
    "outside the folder": hk("OPEN/CLOSE ..\\common\\m.lpf 1 (FREE) 0\n", {"../common/m.lpf": ROWS}),
    "drive letter": hk("OPEN/CLOSE C:\\Users\\me\\site\\in\\k.dat 1 (FREE) 0\n", {"in/k.dat": ROWS}),
    "name in a code page": {
        "m.lpf": (LPF + "OPEN/CLOSE kü.dat 1 (FREE) 0\nCONSTANT 1\n").encode("cp1252"),
        "kü.dat": ROWS,
    },
    "byte-order mark": {
        "m.dis": CLASSIC["m.dis"].encode("utf-8-sig"),
        "m.nam": CLASSIC["m.nam"].encode("utf-16"),
    },
    "DOS end mark": {"m.nam": CLASSIC["m.nam"] + "\x1a", "m.pcg": CLASSIC["m.pcg"].strip()},
    "listing on unit 6": {"m.nam": CLASSIC["m.nam"].replace("LIST 7 m.lst", "list 6 ..\\out\\m.lst")},
    "numeric output control": oc("0 0 50 0\n0 1 0 0\n0 0 1 0\n"),
    "heads saved as text": oc(
        "HEAD SAVE FORMAT (4F8.3)\nHEAD SAVE UNIT 50\nPERIOD 1 STEP 1\nSAVE HEAD\n", "DATA 50 m.fhd\n"
    ),
    "heads never saved": oc("HEAD SAVE UNIT 50\nPERIOD 1 STEP 1\nPRINT BUDGET\n"),
    "period of no length": {
        "m.dis": CLASSIC["m.dis"].replace("1 2 4 1", "1 2 4 2").replace("1 1 1 SS", "0 1 1 SS\n0 1 1 ss")
    },
    "parameter of VK": {
        "m.lpf": LPF.replace("-888 0", "-888 1") + f"v VK 1 1\n1 NONE ALL\nINTERNAL 1 (FREE) 0\n{ROWS}0\n"
    },
    "parameter of HK": named("a HK 2.0 1\n1 m ALL\n"),
    "parameters in zones": named(
        "a HK 2 1\n1 M Z 1 2 0 3\nb hk 0.25 2\n1 F z 3 4  two zones\n1 F Z 4 3\n", count=2
    ),
    "parameter values": named("a HK 9 1\n1 M ALL\n", "PVAL 32 m.pval\n", pval="1\nA 2.0\n"),
    "parameter values listed twice": named(
        "a HK 9 1\n1 M ALL\n", "PVAL 33 m.old\nPVAL 32 m.pval\n", pval="1\nA 2.0\n", old="1\nA 5.0\n"
    ),
    "parameter values of VK too": named(
        "v VK 3 1\n1 NONE ALL\na HK 9 1\n1 M ALL\n", "PVAL 32 m.pval\n", 2, "0\n", pval="2\nA 2.0\nV 1\n"
    ),
}

NPF = "BEGIN OPTIONS\nEND OPTIONS\nBEGIN GRIDDATA\n ICELLTYPE\n  CONSTANT 0\n{}END GRIDDATA\n"
SIX = {
    "mfsim.nam": "BEGIN OPTIONS\nEND OPTIONS\nBEGIN TIMING\n TDIS6 m.tdis\nEND TIMING\n"
    "BEGIN MODELS\n GWF6 m.nam m\n"
    "END MODELS\nBEGIN EXCHANGES\nEND EXCHANGES\nBEGIN SOLUTIONGROUP 1\n IMS6 m.ims m\nEND SOLUTIONGROUP\n",
    "m.tdis": "BEGIN DIMENSIONS\n NPER 1\nEND DIMENSIONS\nBEGIN PERIODDATA\n 1 1 1\nEND PERIODDATA\n",
    "m.ims": "BEGIN LINEAR\n INNER_DVCLOSE 1e-9\n INNER_RCLOSE 1e-9\nEND LINEAR\n",
    "m.nam": "BEGIN PACKAGES\n DIS6 m.dis\n IC6 m.ic\n NPF6 m.npf\n CHD6 m.chd\nEND PACKAGES\n",
    "m.dis": "BEGIN DIMENSIONS\n NLAY 1\n NROW 2\n NCOL 4\nEND DIMENSIONS\nBEGIN GRIDDATA\n DELR\n"
    " CONSTANT 10\n"
    " DELC\n CONSTANT 10\n TOP\n CONSTANT 0\n BOTM\n CONSTANT -5\nEND GRIDDATA\n",
    "m.ic": "BEGIN GRIDDATA\n STRT\n CONSTANT 5\nEND GRIDDATA\n",
    "m.npf": NPF.format(f" K\n INTERNAL\n{ROWS}"),
    "m.chd": "BEGIN DIMENSIONS\n MAXBOUND 4\nEND DIMENSIONS\nBEGIN PERIOD 1\n"
    " OPEN/CLOSE lists/chd.txt\nEND PERIOD\n",
    "lists/chd.txt": "1 1 1 10\n1 2 1 10\n1 1 4 0\n1 2 4 0\n",
}
SIX_WAYS = {
    "plain, without output control": {},
    "factor and comments": {
        "m.npf": "# K\n"
        + NPF.format(" k layered ! all\n\n # one layer\n internal factor 0.5 iprn 1\n" + "3 4 8 5\n" * 2)
    },
    "words after a constant": {
        "m.npf": NPF.format(f" K\n INTERNAL\n{ROWS} K33\n CONSTANT 0.5 times the factor of 1998\n")
    },
    "factor after a comment mark": {"m.npf": NPF.format(" K\n INTERNAL # FACTOR 0.5\n" + "3 4 8 5\n" * 2)},
    "K given twice": {"m.npf": NPF.format(f" K\n INTERNAL\n{ROWS} K\n CONSTANT 9\n")},
    "a second block": {"m.npf": SIX["m.npf"] + "BEGIN GRIDDATA\n K\n CONSTANT 9\nEND GRIDDATA\n"},
    "file with a space": {
        "m.npf": NPF.format(" K\n OPEN/CLOSE '..\\my data\\K.txt' FACTOR 1\n"),
        "../my data/k.txt": ROWS,
    },
    "block in a file": {
        "m.tdis": SIX["m.tdis"].replace(" 1 1 1", " OPEN/CLOSE in\\periods.txt"),
        "in/periods.txt": "# one\n1 1 1\n",
    },
    "heads never saved": {
        "m.nam": "BEGIN OPTIONS\n LIST ../out/m.lst\nEND OPTIONS\n"
        + SIX["m.nam"].replace("END", " OC6 m.oc\nEND"),
        "m.oc": "BEGIN OPTIONS\n BUDGET FILEOUT ../out/m.cbc\nEND OPTIONS\nBEGIN PERIOD 1\n"
        " SAVE BUDGET ALL\nEND PERIOD\n",
    },
    "time series": {
        "m.chd": "BEGIN OPTIONS\n TS6 FILEIN LISTS\\H.TS\nEND OPTIONS\n" + SIX["m.chd"],
        "lists/chd.txt": SIX["lists/chd.txt"].replace("10", "left"),
        "lists/h.ts": "BEGIN ATTRIBUTES\n NAMES left\n METHODS stepwise\nEND ATTRIBUTES\n"
        "BEGIN TIMESERIES\n 0 10\n 5 10\nEND TIMESERIES\n",
    },
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)


def exact(field):
    resistance = 1 / (K * np.exp(field))
    links = resistance[:-1] + resistance[1:]
    return 10 - 10 * np.cumsum(links)[:2] / links.sum()


def predict(model):
    return model.forward(np.tile(FIELD, 2)[None]).values[0]


@pytest.mark.parametrize("way", WAYS)
def test_modflow_2005(tmp_path, load, way):
    write(tmp_path / "site/model", CLASSIC | WAYS[way])
    before = sites.contents(tmp_path / "site")
    np.testing.assert_allclose(predict(load(DATA, folder="site/model", **KEYS)), exact(FIELD), atol=1e-5)
    assert sites.contents(tmp_path / "site") == before
    assert {path.resolve() for path in load.context.inputs} == set(before)


@pytest.mark.parametrize("way", SIX_WAYS)
def test_modflow_6(tmp_path, load, way):
    write(tmp_path / "site/model", SIX | SIX_WAYS[way])
    before = sites.contents(tmp_path / "site")
    model = load(DATA, folder="site/model", **KEYS | {"flow": "mfsim.nam"})
    np.testing.assert_allclose(predict(model), exact(FIELD), atol=1e-7)
    assert sites.contents(tmp_path / "site") == before
    assert {path.resolve() for path in load.context.inputs} == set(before)


def test_arrays_after_the_uncertain_one_in_a_shared_file_keep_their_place(tmp_path, load):
    """The second array is the anisotropy. With HK's values, the rows would be coupled differently."""
    field = np.append(FIELD, -FIELD)[None]
    lpf = LPF.replace("0\n0\n1\n", "0\n0\n-1\n") + "{}{}CONSTANT 1\n"
    record = "EXTERNAL 40 1 (FREE) 0\n"
    write(tmp_path / "a", CLASSIC | {"m.lpf": lpf.format(f"INTERNAL 1 (FREE) 0\n{ROWS}", "CONSTANT 0.01\n")})
    write(
        tmp_path / "b",
        CLASSIC
        | hk("", {"k.dat": ROWS + "4*0.01\n" * 2}, "DATA 40 k.dat\n")
        | {"m.lpf": lpf.format(record, record)},
    )
    plain, shared = (load(DATA, folder=name, **KEYS).forward(field).values for name in "ab")
    np.testing.assert_array_equal(plain, shared)


@pytest.mark.parametrize(
    ("name", "comment"),
    [
        ("m.nam", "#xul:80; yul:2E+2; rotation:90; proj4_str:None\n"),
        ("m.dis", "# Lower left corner: (100, 200)\n# Grid angle (in degrees counterclockwise): 90\n"),
    ],
)
def test_the_place_on_the_map_from_comments(tmp_path, load, name, comment):
    write(tmp_path / "model", CLASSIC | {name: comment + CLASSIC[name]})
    grid = load(**KEYS).grid
    assert (*grid.origin, grid.rotation) == pytest.approx((100, 200, 90))


@pytest.mark.versions
@pytest.mark.parametrize(
    "start",
    [
        "STRT LAYERED\nINTERNAL\n1 2 3 4 1\n5 6 7 8 2\n",
        "STRT\nCONSTANT 3\nSTRT\nINTERNAL\n1 2 3 4\n5 6 7 8\n",
        "STRT\nINTERNAL IPRN 0 FACTOR 2\n1 2 3 4\n5 6 7 8\n",
    ],
    ids=["numbered rows", "given twice", "a late factor"],
)
def test_drawdown_counts_from_the_initial_heads_that_modflow_6_takes(tmp_path, load, start):
    """With this much storage the heads stay as they start. Versions differ on which of two inputs counts."""
    files = {
        "m.ic": f"BEGIN GRIDDATA\n{start}END GRIDDATA\n",
        "m.sto": "BEGIN GRIDDATA\nICONVERT\nCONSTANT 0\nSS\nCONSTANT 1e5\nEND GRIDDATA\n",
        "m.nam": SIX["m.nam"].replace("END", " STO6 m.sto\nEND"),
        "mfsim.nam": SIX["mfsim.nam"].replace("END TIMING", " TDIS6 b.tdis\nEND TIMING"),
        "b.tdis": SIX["m.tdis"].replace("1 1 1", "7 1 1"),
    }
    write(tmp_path / "model", SIX | files)
    write(tmp_path / "direct", SIX | files)
    oc = "BEGIN OPTIONS\nHEAD FILEOUT m.hds\nEND OPTIONS\nBEGIN PERIOD 1\nSAVE HEAD ALL\nEND PERIOD\n"
    (tmp_path / "direct/own.oc").write_text(oc)
    sites.change(tmp_path / "direct/m.nam", " STO6", " OC6 own.oc\n STO6")
    sites.run("mf6", tmp_path / "direct")
    (end,), heads = sites.saved(tmp_path / "direct/m.hds")
    data = f"kind,row,column,time,value,std\nhead,2,3,{end},0,1\ndrawdown,2,3,{end},0,1\n"
    predicted = predict(load(data, **KEYS | {"flow": "mfsim.nam"}))
    np.testing.assert_allclose(predicted, [heads[0, 0, 1, 2], 0], atol=1e-4)


def test_a_cross_section(tmp_path, load):
    files = {
        "m.dis": "2 1 4 1 4 2\n0 0\nCONSTANT 10\nCONSTANT 10\nCONSTANT 0\nCONSTANT -5\n"
        "CONSTANT -10\n1 1 1 SS\n",
        "m.bas": "XSECTION " + CLASSIC["m.bas"],
        "m.lpf": "0 -888 0\n0 0\n0 0\n1 1\n0 0\n0 0\n"
        + "INTERNAL 1 (FREE) 0\n1.5 2 4 2.5\nCONSTANT 1e-12\n" * 2,
    }
    write(tmp_path / "model", CLASSIC | files)
    model = load("layer,row,column,value,std\n1,1,2,0,1\n2,1,3,0,1\n", **KEYS)
    found = model.forward(np.append(FIELD, -FIELD)[None]).values[0]
    np.testing.assert_allclose(found, [exact(FIELD)[0], exact(-FIELD)[1]], atol=1e-5)


def test_old_outputs_are_neither_read_nor_watched(tmp_path, load):
    text = "HEAD SAVE UNIT 50\nDRAWDOWN SAVE FORMAT (4F8.3)\nDRAWDOWN SAVE UNIT 51\n"
    text += "PERIOD 1 STEP 1\nSAVE HEAD\nSAVE DRAWDOWN\n"
    files = CLASSIC | oc(text, "DATA(BINARY) 50 m.hds\nDATA 51 m.fdn\n")
    write(
        tmp_path / "model",
        files | {"m.hds": binary(7) * 3, "m.fdn": "old\n", "m.lst": "failed to converge in time step"},
    )
    np.testing.assert_allclose(predict(load(DATA, **KEYS)), exact(FIELD), atol=1e-5)
    assert {path.name for path in load.context.inputs} == set(files)


def test_a_build_that_cannot_read_our_binary_arrays_gets_text(tmp_path, load):
    write(tmp_path / "model", CLASSIC)
    script = f'#!/bin/sh\ngrep -q BINARY m.lpf && exit 2\nexec "{sites.find_executable(["mfnwt"])}" "$@"\n'
    write(tmp_path / "bin", {"other": script})
    (tmp_path / "bin/other").chmod(0o755)
    np.testing.assert_allclose(
        predict(load(DATA, **KEYS, program="other", bin="bin")), exact(FIELD), atol=1e-5
    )


def test_the_proof_stops_a_misread(tmp_path, load, monkeypatch):
    monkeypatch.setattr(Tables, "_read", lambda *_: None)  # so HK is looked for where the multipliers are
    write(tmp_path / "model", CLASSIC | MULTIPLIERS_FIRST)
    with pytest.raises(InputError, match=r"not to the same results.*other heads"):
        load(DATA, **KEYS)


REFUSED = {
    r"m.nam, line 4: HUF2 is not supported": {"m.nam": CLASSIC["m.nam"].replace("LPF", "HUF2")},
    r"m.nam, line 7: VDF is not supported. It belongs to SEAWAT": {
        "m.nam": "GLOBAL 3 m.glo\n" + CLASSIC["m.nam"] + "VDF 37 m.vdf\n"
    },
    r"m.nam, line 7: BTN .* SEAWAT": {"m.nam": "GLOBAL 3 m.glo\n" + CLASSIC["m.nam"] + "BTN 37 m.btn\n"},
    r"m.nam, line 4: both LPF and UPW \(line 6\)": {"m.nam": CLASSIC["m.nam"] + "UPW 12 m.lpf\n"},
    r"m.npf, line 6: K is read from a NetCDF file": SIX | {"m.npf": NPF.format(" K NETCDF\n")},
    r"m.nam, line 2: DISU is not supported": {"m.nam": CLASSIC["m.nam"].replace("DIS", "DISU")},
    r"m.nam, line 5: there is no file m.sip": {"m.nam": CLASSIC["m.nam"].replace("m.pcg", "m.sip")},
    r"lists no BCF6 or LPF or UPW file": {"m.nam": CLASSIC["m.nam"].replace("LPF 11 m.lpf\n", "")},
    r"m.nam, line 1: expected a file type": {"m.nam": "hello\n"},
    r"m.lpf, line 7: there is no file k.dat for HK of layer 1": hk("OPEN/CLOSE k.dat 1 (FREE) 0\n"),
    r"m.lpf, line 7: HK of layer 1 is read from unit 40": hk("EXTERNAL 40 1 (FREE) 0\n"),
    r"m.lpf, line 9: expected a number for HK of layer 1": hk("INTERNAL 1 (FREE) 0\n1 1 1 1\n"),
    r"k.bin, byte 0: expected HK of layer 1": hk(
        "OPEN/CLOSE k.bin 1 (BINARY) 0\n", {"k.bin": binary(K)[:-4]}
    ),
    r"m.lpf, line 7: arrays in HDF5 files are not supported": hk('HDF5 1.0 0 "m.h5" "Arrays/HK1" 1 0 8\n'),
    r"layer 1 is negative": hk("CONSTANT -1\n"),
    r"m.dis, line 1: .* 20,000,000 cells": {"m.dis": "100 10000 10000 1 4 2\n"},
    r"could be K.dat or k.dat": hk("OPEN/CLOSE k.DAT 1 (FREE) 0\n", {"k.dat": ROWS, "K.dat": ROWS}),
    r"does not run as it stands: MODFLOW did not converge": {"m.pcg": "1 1 1\n1e-30 1e-30 0 2 0 3 1\n"},
    r"m.wel, line 3: there is no file q.txt(.|\n)*does not run": hk(
        "CONSTANT 1\n", {"m.wel": "1 0\n1\nOPEN/CLOSE q.txt\n"}, "WEL 12 m.wel\n"
    ),
    r"m.dis, line 5: a grid of 1 layers, 1 rows and 0 columns": SIX
    | {"m.nam": SIX["m.nam"].replace("DIS6", "DISV6")},
    r"several flow models. Name one of M, N": SIX
    | {"mfsim.nam": SIX["mfsim.nam"].replace("END MODELS", " GWF6 m.nam n\nEND MODELS")},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, load, message):
    write(tmp_path / "model", CLASSIC | REFUSED[message])
    with pytest.raises(InputError, match=message):
        load(DATA, **KEYS | {"flow": "mfsim.nam" if "mfsim.nam" in REFUSED[message] else "m.nam"})
    assert not list(tmp_path.glob("scratch/*"))
