"""Before sampling, a changed field must be shown to reach the program."""

import flopy
import numpy as np
import pytest
from models.modflow import sites, strips
from models.modflow.strips import KEYS

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Patch
from postrisk_mpi.formats.modflow.inputs.arrays import ArrayFiles
from postrisk_mpi.models.executables import find_executable

pytestmark = pytest.mark.modflow

LOWEST = {"kind": "lowest_head", "cells": [[3, 3, 6]]}


@pytest.mark.parametrize("apply", ["multiply", "replace"])
def test_a_layer_that_the_program_takes_from_elsewhere_stops_the_job(tmp_path, load, monkeypatch, apply):
    sites.classic(tmp_path / "model")
    keys = {"flow": "m.nam", "uncertain": {"array": "k", "apply": apply}, "quantity": LOWEST}
    load(**keys)
    patch = ArrayFiles.patch
    monkeypatch.setattr(
        ArrayFiles,
        "patch",
        lambda self, inputs, binary: Patch() if inputs[0].layer == 1 else patch(self, inputs, binary),
    )
    with pytest.raises(InputError, match=r"mfnwt does not take layer 2 from the array in .*m\.lpf"):
        load(**keys)


def test_a_program_that_reads_the_field_and_ignores_it_stops_the_job(tmp_path, load):
    strips.flow(tmp_path / "model", rates=[-2.0])
    array, real = "postrisk_k_1.arr", find_executable(["mfnwt"])
    keep_first = f"[ -f {array} ] && {{ cp -n {array} {tmp_path}; cp {tmp_path}/{array} .; }}"
    strips.script(tmp_path / "bin", "stale", keep_first, f'exec "{real}" "$@"')
    with pytest.raises(InputError, match=r"stale does not take layer 1 from the array"):
        load(**KEYS, program="stale", bin="bin")


def test_a_model_in_which_no_water_flows_stops_the_job(tmp_path, load):
    model = strips.flow(tmp_path / "model")
    model.bas6.strt = 10.0
    model.write_input()
    with pytest.raises(InputError, match="no effect on any output"):
        load(**KEYS)


def test_a_case_that_asks_only_about_fixed_heads_stops_the_job(tmp_path, load):
    strips.flow(tmp_path / "model")
    fixed = {"kind": "lowest_head", "cells": [[1, 1, 1]]}
    with pytest.raises(InputError, match="all cells of the data and the quantity stay the same"):
        load("row,column,value,std\n1,12,0,1\n", **KEYS, quantity=fixed)
    assert load("row,column,value,std\n1,6,0,1\n", **KEYS, quantity=fixed).quantity(strips.FIELD).values == 12


def test_a_layer_of_fixed_heads_is_read_without_effect(tmp_path, load, caplog):
    sites.classic(tmp_path / "model")
    load(**KEYS, quantity=LOWEST)
    assert "changes no head" not in caplog.text
    model = flopy.modflow.Modflow.load("m.nam", model_ws=tmp_path / "model", exe_name=None, check=False)
    bound = model.bas6.ibound.array
    bound[0] = -np.abs(bound[0])
    model.bas6.ibound = bound
    model.bas6.write_file(check=False)
    load(**KEYS, quantity=LOWEST)
    assert "changing layer 1 changes no head" in caplog.text
