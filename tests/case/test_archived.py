"""A command or a PEST project runs a MODFLOW 6 model whose keywords have been retired since."""

import flopy
import numpy as np
import pytest

from postrisk_mpi.case.archived import updated
from postrisk_mpi.models.command.mirror import Mirror

CONTROL = """\
pcf
* control data
restart estimation
1 1 1 0 1
1 1 double point
* parameter groups
g relative 0.01 0 switch 2 parabolic
* parameter data
rate none relative 1 -100 100 g 1 0 1
* observation groups
heads
* observation data
head 0 1 heads
* model command line
mf6
* model input/output
../wel.tpl m.wel
../head.ins head.csv
"""
CASES = {
    "pest": '[model]\nkind = "pest"\ncontrol = "model/site.pst"\n',
    "command": """\
prior = { kind = "independent", parameters = [{ name = "rate" }] }
data = { file = "heads.csv" }
[model]
kind = "command"
folder = "model"
command = ["mf6"]
templates = [{ template = "wel.tpl", input = "m.wel" }]
instructions = [{ instruction = "head.ins", output = "head.csv" }]
""",
}
WELLS = """\
ptf ~
BEGIN options
  AUX salt
END options
BEGIN dimensions
  MAXBOUND 1
END dimensions
BEGIN period 1
  1 1 2 ~rate                 ~ 0
END period
"""


def two_cells(folder):
    """The conductance between a head of 10 and the well's cell is 4."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-9, filename="m.ims")
    flow = flopy.mf6.ModflowGwf(simulation, modelname="m")
    flopy.mf6.ModflowGwfdis(flow, nrow=1, ncol=2, top=1, botm=0)
    flopy.mf6.ModflowGwfic(flow)
    flopy.mf6.ModflowGwfnpf(flow, k=4)
    flopy.mf6.ModflowGwfchd(flow, stress_period_data=[((0, 0, 0), 10)])
    flopy.mf6.ModflowGwfwel(flow, stress_period_data=[((0, 0, 1), 0)])
    flopy.mf6.ModflowUtlobs(flow, continuous={"head.csv": [("h", "head", (0, 0, 1))]})
    simulation.write_simulation()
    solver = folder / "m.ims"
    solver.write_text(solver.read_text().replace("_DVCLOSE", "_HCLOSE"))


@pytest.mark.modflow
@pytest.mark.versions
@pytest.mark.parametrize("kind", CASES)
def test_files_and_templates_get_todays_keywords_in_the_copy(site, kind):
    two_cells(site.folder / "model")
    site.write("case.toml", CASES[kind])
    site.write("model/site.pst", CONTROL)
    site.write("wel.tpl", WELLS)
    site.write("head.ins", "pif @\nl2 @,@ !head!\n")
    site.write("heads.csv", "name,value,std\nhead,0,1\n")
    case = site.load()
    runs = case.model.forward(np.array([[2.0], [-8.0]]))
    np.testing.assert_allclose(runs.values[:, 0], [10.5, 8.0], rtol=1e-7)
    notes = " ".join(case.notes)
    assert "m.ims has keywords that MODFLOW 6 has retired: OUTER_HCLOSE, INNER_HCLOSE" in notes
    assert "wel.tpl has keywords that MODFLOW 6 has retired: AUX" in notes
    assert "OUTER_HCLOSE" in (site.folder / "model/m.ims").read_text()


@pytest.mark.modflow
def test_a_project_with_an_old_executable_of_its_own_stays_as_it_is(site):
    two_cells(site.folder)
    files = [path.relative_to(site.folder) for path in site.folder.glob("m*")]
    assert list(updated(Mirror(site.folder, files, []), [], None)[0].conversions) == ["m.ims"]
    site.write("exe/mf6", "#!/bin/sh\necho 'mf6: 6.0.4 03/13/2019'\n")
    (site.folder / "exe/mf6").chmod(0o755)
    files.append(files[0].with_name("exe") / "mf6")
    assert not updated(Mirror(site.folder, files, []), [], None)[0].conversions
