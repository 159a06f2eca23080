"""Concentrations as laboratories report them, on a steady flow model with three periods of transport."""

import shutil

import flopy
import numpy as np
import pytest
from models.modflow import sites

from postrisk_mpi.job.simulate import simulate
from postrisk_mpi.job.synth import synthesise

pytestmark = pytest.mark.modflow

CASE = """\
prior = { kind = "field", mean = 0.0, std = 0.5, length = 100.0 }
data = { file = "t.csv", wells = "wells.csv", std = 0.1 }
[model]
kind = "modflow"
folder = "{folder}"
flow = "m.nam"
transport = "t.nam"
uncertain = { array = "k", apply = "multiply" }
units = { concentration = "mg/L" }
start = 2021-03-01
"""


def rows(header, measured, undetected):
    return f"Well,time,{header}\nA,100,{measured}\nA,200,{undetected}\n"


NON_DETECTS = {
    "in the value": rows("conc", "4 J", "0.5 U"),
    "in brackets": rows("conc", "4", "ND (0.5)"),
    "a result qualifier": rows("conc,Result Qualifier", "4,J", '0.5,"U,H"'),
    "a flag beside a unit": rows("Result,Units,Flag", "4000,ug/L,", "500,ug/L,U*"),
    "detected beside a qualifier": rows("conc,Qualifier,Detect", "4,J,Y", "0.5,,N"),
    "as pandas writes it": rows("conc,censored", "4,0.0", "0.5,1.0"),
    "a reporting limit": rows("conc,Detected?,Reporting Limit", "4,Yes,0.5", ",No,0.5"),
    "zero and a limit": rows("conc,Non-detect,MDL", "4,,", "0,X,0.5"),
    "ND and a limit": rows("conc,LOD", "4,0.5", "<LOD,0.5"),
    "a limit in its own unit": rows("Result,Units,Qual,RL,RL units", "4,mg/L,,,", "--,mg/L,U,500,ug/L"),
    "an analyte and a flag": rows("Analyte,Result,Flag", "TCE,4,", "TCE,<0.5 U,"),
    "in words": rows("conc,ResultDetectionConditionText,DL", "4,,", ",Not Detected,0.5"),
    "the unit in the case": (rows("value,Flag", "4000,", "500,U"), "data.unit=ug/L"),
    "a rejected result": rows("conc,lab_qualifiers", "4,", "0.5,U") + "A,300,77,R\n",
    "a chosen column": (rows("conc,Kode", "4,", "0.5,U"), "data.columns.qualifier=Kode"),
    "the kind in the case": (rows("value", "4", "<0.5"), "data.kind=concentration"),
    "one analyte": (
        rows("Analyte,Result", "Nitrate,4", "Nitrate,<0.5") + "A,100,Chloride,120\n",
        "data.select.Analyte=nitrate",
    ),
    "as nitrogen": (
        rows("conc,unit", "4000,ug/L as N", "<0.5,mg/L as N"),
        'model.units.concentration="mg/L as N"',
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A row of ten cells between heads of 10 and 9, with a source in the first."""
    folder, first = tmp_path_factory.mktemp("model"), np.arange(10).reshape(1, 1, 10) == 0
    flow = flopy.modflow.Modflow("m", model_ws=folder, exe_name=None)
    flopy.modflow.ModflowDis(flow, 1, 1, 10, delr=10.0, delc=10.0, top=5.0, botm=0.0)
    flopy.modflow.ModflowBas(flow, ibound=np.where(first | first[..., ::-1], -1, 1), strt=9.0 + first)
    flopy.modflow.ModflowLpf(flow, hk=2.0)
    flopy.modflow.ModflowPcg(flow, hclose=1e-7)
    flopy.modflow.ModflowOc(flow)
    flopy.modflow.ModflowLmt(flow, output_file_name="m.ftl")
    flow.write_input()
    model = flopy.mt3d.Mt3dms(
        "t", modflowmodel=flow, model_ws=folder, version="mt3d-usgs", ftlfilename="m.ftl", exe_name=None
    )
    periods = {"nper": 3, "perlen": [100.0, 200.0, 300.0], "nstp": 1, "tsmult": 1.0}
    flopy.mt3d.Mt3dBtn(
        model, icbund=1 - 2 * first, sconc=100.0 * first, prsity=0.1, dt0=10.0, nprs=-1, **periods
    )
    flopy.mt3d.Mt3dAdv(model, mixelm=0)
    flopy.mt3d.Mt3dSsm(model)
    flopy.mt3d.Mt3dGcg(model)
    model.write_input()
    ssm = folder / "t.ssm"
    ssm.write_text(ssm.read_text() + "         0\n" * 2)  # FloPy writes only the flow model's one period
    return folder


@pytest.fixture
def field(site, folder):
    site.write("case.toml", CASE.replace("{folder}", str(folder)))
    site.write("wells.csv", "name,row,column\nA,1,3\n")
    return site


@pytest.mark.parametrize("form", NON_DETECTS)
def test_every_way_to_report_a_non_detect(field, form):
    content, *overrides = (NON_DETECTS[form],) if isinstance(NON_DETECTS[form], str) else NON_DETECTS[form]
    field.write("t.csv", content)
    case = field.load(*overrides)
    assert (case.observations.values.tolist(), case.observations.censoring.tolist()) == ([4, 0.5], [0, -1])
    assert case.model.placement.kinds == ("concentration",) * 2


def test_what_cannot_be_the_models_species_is_refused(field):
    field.write("t.csv", rows("Parameter,conc", "Nitrate,4", "Chloride,120"))
    assert "both 'Nitrate' and 'Chloride' would be compared" in field.refusal()
    field.write("t.csv", rows("Parameter,Result", "Nitrate,4", "Nitrate,5"))
    assert "'Nitrate' would be taken for a head. Say what it is in data.kind" in field.refusal()
    field.write("t.csv", rows("conc,unit", "4,mg/L as N", "5,mg/L as N"))
    assert "the value is in mg/L as N, but the model's is not" in field.refusal()
    field.write("t.csv", rows("conc,RL,MDL", "4,1,0.5", "ND,1,0.5"))
    assert "name the column that has it in data.columns.limit" in field.refusal()


def test_synthetic_values_lose_the_marks_of_the_real_ones(field):
    field.write("t.csv", "Well,time,Wert,Flag,Detect,+/-\n,,ug/L,,,ug/L\nA,100,500,U,N,9\nA,200,--,,,-\n")
    keys = "data.columns.value=Wert", 'data.columns.std="+/-"', "data.kind=concentration"
    made = synthesise(field.load(*keys), field.folder / "made")
    again = field.load(*keys, f'data.file="{made.observations}"').observations
    assert again.censoring is None and again.values.min() > 1


def test_concentrations_have_the_periods_of_the_transport_and_steady_heads_hold_at_any_time(field, folder):
    field.write("t.csv", "Well,stress period,kind,value\nA,1,conc,1\nA,2,conc,1\nA,3,head,1\n")
    by_period = field.load()
    assert by_period.model.placement.times.tolist() == [100, 300, np.inf]
    assert "runs for 1 d, its transport for 600 d" in by_period.model.placement.summary
    field.write(
        "t.csv", "Well,date,kind,value\nA,2021-06-09,conc,1\nA,2021-12-26,conc,1\nA,2022-01-01,head,1\n"
    )
    fields = np.zeros((1, by_period.prior.size))
    first, second = (simulate(case, fields).forward[0] for case in (by_period, field.load()))
    copy = shutil.copytree(folder, field.folder / "copy")
    sites.run("mf2005", copy, "m.nam")
    sites.run("mt3dusgs", copy, "t.nam")
    saved = flopy.utils.UcnFile(copy / "MT3D001.UCN")
    exact = [saved.get_data(totim=time)[0, 0, 2] for time in (100, 300)]
    saved.close()
    assert first == second == pytest.approx([*exact, 10 - 2 / 9], rel=1e-4)
