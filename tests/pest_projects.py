"""Linear PEST projects that pyEMU writes, with their exact answers. The model is an awk program."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas
from scipy import stats

with warnings.catch_warnings(action="ignore"):
    import pyemu

MODEL = """
FILENAME == "values.dat" { x[FNR] = $2 == "log" ? log($1) / log(10) : $1; next }
{ total = 0; for (i = 2; i <= NF; i++) total += $i * x[i - 1]; printf "%s %.15g\\n", $1, total > "out.dat" }
"""


@dataclass
class LinearProject:
    folder: Path  # holds site.pst
    pst: pyemu.Pst
    slopes: np.ndarray  # (outputs, adjustable), by the transformed values; the last output is the forecast
    centre: np.ndarray  # the outputs at the initial values
    covariance: np.ndarray

    @property
    def control(self):
        return self.folder / "site.pst"

    def outputs(self, prior, rows):
        return self.centre + (np.where(prior.log, np.log10(np.abs(rows)), rows) - prior.mean) @ self.slopes.T

    def forecast(self):
        """Its exact distribution under the posterior, if the bounds play no part."""
        data, sensors, load = self.pst.observation_data.iloc[:-1], self.slopes[:-1], self.slopes[-1]
        total = sensors @ self.covariance @ sensors.T + np.diag(data.weight.to_numpy(float) ** -2)
        gain = np.linalg.solve(total, sensors @ self.covariance @ load)
        mean = self.centre[-1] + gain @ (data.obsval.to_numpy(float) - self.centre[:-1])
        return stats.norm(mean, np.sqrt((load - gain @ sensors) @ self.covariance @ load))

    def case(self, probability=1e-3, model="", more=""):
        path = self.folder.parent / "case.toml"
        path.write_text(
            f'[model]\nkind = "pest"\ncontrol = "{self.folder.name}/site.pst"\n{model}\n'
            f"[hazard]\nabove = [{float(self.forecast().isf(probability))!r}]\n{more}"
        )
        return path

    def write(self, version=1):
        with warnings.catch_warnings(action="ignore"):
            self.pst.write(str(self.control), version=version)

    def write_jacobian(self, name="site.jcb", error=0.0):
        """Each slope is wrong by about the share `error`."""
        slopes = self.slopes * (1.0 + error * np.random.default_rng(3).normal(size=self.slopes.shape))
        matrix = pyemu.Jco(slopes, self.pst.obs_names, self.pst.adj_par_names)
        (matrix.to_binary if name.endswith(".jco") else matrix.to_coo)(str(self.folder / name))


def linear_project(folder, unknowns=30, data=6, seed=1, version=1, parcov="prior.jcb"):
    """Every other parameter is log. Three more are tied and two are fixed. All have a scale."""
    generator, count = np.random.default_rng(seed), unknowns + 5
    folder.mkdir(parents=True, exist_ok=True)
    names, outputs = [f"p{at:04}" for at in range(count)], [*(f"h{at:03}" for at in range(data)), "level"]
    pst = pyemu.Pst.from_par_obs_names(names, outputs)
    log, table = np.arange(count) % 2 == 0, pst.parameter_data
    others = generator.choice(count, 5, replace=False)
    free = np.setdiff1d(np.arange(count), others)
    parents = {at: generator.choice(free[log[free] == log[at]]) for at in others[:3]}
    table["partrans"] = np.where(log, "log", "none")
    table.loc[[names[at] for at in others], "partrans"] = ["tied"] * 3 + ["fixed"] * 2
    table["partied"] = [names[parents[at]] if at in parents else np.nan for at in range(count)]
    values = generator.uniform(1.0, 3.0, count).round(3)
    scales, offsets = np.where(log, 2.0, -0.5), np.where(log, 0.0, 1.5)
    table["parval1"], table["scale"], table["offset"], table["parchglim"] = (
        values,
        scales,
        offsets,
        "relative",
    )
    table["parlbnd"], table["parubnd"] = np.where(log, 1e-5, -6.0), np.where(log, 1e5, 9.0)
    table["pargp"] = np.where(log, "conductivity", "stress")

    places = np.linspace(0.0, 1.0, count)
    reach = np.exp(-np.abs(generator.uniform(size=(data + 1, 1)) - places) / 0.2)
    matrix = (reach * generator.normal(0.5, 1.0, size=reach.shape) / np.sqrt(count)).round(8)
    seen = values * scales + offsets
    centre, slopes = matrix @ np.where(log, np.log10(np.abs(seen)), seen), matrix * np.where(log, 1.0, scales)
    for child, parent in parents.items():
        slopes[:, parent] += slopes[:, child] * (1.0 if log[child] else values[child] / values[parent])
    covariance = 0.25 * np.exp(-np.abs(places[free, None] - places[free]) / 0.05)
    truth = np.linalg.cholesky(covariance) @ generator.normal(size=unknowns)
    noise = 0.1 * np.sqrt(np.diag(slopes[:, free] @ covariance @ slopes[:, free].T))
    observed = pst.observation_data
    observed["obsval"] = (centre + slopes[:, free] @ truth + noise * generator.normal(size=data + 1)).round(6)
    observed["weight"], observed["obgnme"] = (
        [*(1.0 / noise[:-1]).round(3), 0.0],
        ["heads"] * data + ["forecast"],
    )

    lines = (f"~ {name:20} ~ {'log' if is_log else 'none'}" for name, is_log in zip(names, log, strict=True))
    (folder / "values.tpl").write_text("\n".join(["ptf ~", *lines, ""]))
    (folder / "out.ins").write_text("\n".join(["pif ~", *(f"l1 w !{name}!" for name in outputs), ""]))
    rows = (" ".join([name, *map(repr, row)]) for name, row in zip(outputs, matrix.tolist(), strict=True))
    (folder / "matrix.dat").write_text("\n".join([*rows, ""]))
    (folder / "model.awk").write_text(MODEL)
    pst.model_command = ["awk -f model.awk values.dat matrix.dat"]
    pst.model_input_data = pandas.DataFrame({"pest_file": ["values.tpl"], "model_file": ["values.dat"]})
    pst.model_output_data = pandas.DataFrame({"pest_file": ["out.ins"], "model_file": ["out.dat"]})
    pst.pestpp_options = {"forecasts": "level", "ies_num_reals": 50}
    if parcov:
        pst.pestpp_options["parcov"] = parcov
        write_covariance(pyemu.Cov(covariance.copy(), pst.adj_par_names), folder / parcov)
    project = LinearProject(folder, pst, slopes[:, free], centre, covariance)
    project.write(version)
    return project


def write_covariance(covariance, path):
    ways = {
        ".jcb": "to_coo",
        ".jco": "to_binary",
        ".cov": "to_ascii",
        ".unc": "to_uncfile",
        ".bin": "to_dense",
    }
    getattr(covariance, ways[path.suffix])(str(path))


SMALL_CONTROL = """pcf
* control data
restart estimation
2 3 1 0 2
1 1 single point
10 2 0.3 0.03 10
3 3 0.001
0.1
0 0.01 3 3 0.01 3
0 0 0
* parameter groups
all relative 0.01 0.0 switch 2.0 parabolic
* parameter data
a none relative 2.0 0.0 4.0 all 1.0 0.0 1
b log factor 1.0 0.01 100.0 all 1.0 0.0 1
* observation groups
heads
future
* observation data
sum 3.2 2.0 heads
difference 1.1 4.0 heads
product 2.0 0.0 future
* model command line
sh run.sh
* model input/output
in.tpl in.txt
out.ins out.txt
"""


class SmallProject:
    """Written by hand. Its model gives the sum, the difference and the product of two parameters."""

    def __init__(self, folder):
        self.folder = folder
        self.control = folder / "small.pst"
        self.write("small.pst", SMALL_CONTROL)
        self.write("in.tpl", "ptf ~\n~a                     ~ ~b                     ~\n")
        self.write("run.sh", "awk '{ print $1 + $2, $1 - $2, $1 * $2 }' in.txt > out.txt\n")
        self.write("out.ins", "pif ~\nl1 !sum! !difference! !product!\n")

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)
        return self.folder / name

    def change(self, old, new):
        assert old in self.control.read_text()
        self.control.write_text(self.control.read_text().replace(old, new))

    def add(self, *lines):
        self.control.write_text(self.control.read_text() + "".join(f"{line}\n" for line in lines))

    def case(self, model='quantity = "product"', goal="[hazard]\nabove = [9.0]"):
        text = f'[model]\nkind = "pest"\ncontrol = "{self.folder.name}/small.pst"\n{model}\n{goal}\n'
        return self.write("../case.toml", text).resolve()
