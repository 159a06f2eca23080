"""The manual's case for the Freyberg model: four uncertain inputs, heads and a gauge, and three forecasts."""

import csv
import json
import re
import shutil

import flopy
import numpy as np
import pytest
import support
from models.modflow import sites

from postrisk_mpi.case.load import load_case

pytestmark = [pytest.mark.modflow, pytest.mark.versions]


def write_case(folder):
    """The data are the observations that have a weight in the PEST set-up."""
    source = support.shared("cases/usgs-freyberg/model")
    shutil.copytree(source, folder / "model", copy_function=shutil.copyfile)
    (folder / "model").chmod(0o755)
    lines = ["name,layer,row,column,date,value,std"]
    for row in csv.DictReader((source / "freyberg6_run.obs_data.csv").read_text().splitlines()):
        name, _, day = row["obsnme"].rpartition("_")
        if float(row["weight"]):
            cell = (
                ",," if name == "gage_1" else ",".join(str(int(index) + 1) for index in name.split("_")[1:])
            )
            lines.append(
                f"{name},{cell},{day[:4]}-{day[4:6]}-{day[6:]},{row['obsval']},{1 / float(row['weight'])}"
            )
    (folder / "observations.csv").write_text("\n".join(lines))
    text = re.search(r"```toml\n(.*?)```", (support.ROOT / "docs/forecasts.md").read_text(), re.DOTALL)[1]
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def run_directly(folder):
    sites.change(folder / "freyberg6.ims", "_HCLOSE", "_DVCLOSE")
    sites.run("mf6", folder)


def test_the_data_and_a_forecast_are_those_of_the_models_own_observations(tmp_path):
    case = load_case(write_case(tmp_path))
    row = case.prior.parameters(np.zeros((1, case.prior.size)))
    predicted, lowest = case.model.forward(row).values[0], case.model.quantity(row).values[0]
    case.close()
    assert len(case.text.splitlines()) < 60 and case.forecasts == ("tailwater", "less_pumping", "travel")
    run_directly(tmp_path / "model")
    stream, heads = (
        np.genfromtxt(tmp_path / f"model/{name}.csv", delimiter=",", names=True) for name in ("sfr", "heads")
    )
    own = [stream["GAGE_1"], heads["TRGW_2_2_9"], heads["TRGW_2_33_7"]]
    np.testing.assert_allclose(predicted, np.concatenate([one[1:13] for one in own]), rtol=1e-4)
    # With this model's loose closure, SFR's own observation of the exchange is 2 % off that of the budget.
    with flopy.utils.CellBudgetFile(tmp_path / "model/freyberg6_freyberg.cbc", precision="double") as file:
        gains = [-one["q"][one["node2"] >= 22].sum() for one in file.get_data(text="SFR")]
    assert lowest == pytest.approx(min(gains[13:]), rel=1e-6)


def test_simulate_gives_all_three_forecasts(tmp_path):
    case = write_case(tmp_path)
    solver = tmp_path / "model/freyberg6.ims"  # at 0.01 m, the last bit of a pumping rate moves the gauge
    solver.write_text(re.sub(r"(?im)^(\s*(?:OUTER|INNER)_\w*CLOSE)\s.*", r"\1 1e-6", solver.read_text()))
    np.save(tmp_path / "rows.npy", [np.append(np.zeros(2 * 2400 + 25), pumping) for pumping in (1.0, 1.25)])
    done = support.postrisk("simulate", case, "--parameters", tmp_path / "rows.npy")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)["forecasts"]
    assert found["tailwater"][1] < found["tailwater"][0] and min(found["travel"]) > 0
    run_directly(tmp_path / "model")  # a fifth less than a quarter more is the model's own pumping
    gauge = np.genfromtxt(tmp_path / "model/sfr.csv", delimiter=",", names=True)["GAGE_1"]
    assert found["less_pumping"][1] == pytest.approx(gauge[13:].min(), rel=1e-4)
