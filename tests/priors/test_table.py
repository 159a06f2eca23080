"""The [prior] table as users write it, with its array and measurement files."""

import re
import sys
import tomllib

import numpy as np
import pytest
import support
from pydantic import ValidationError

from postrisk_mpi.case.context import Context
from postrisk_mpi.case.prior import build
from postrisk_mpi.case.schema.prior import FaciesSection, PriorSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.array import read_array
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team

FIELD = {"kind": "field", "mean": -5.0, "std": 2.0, "length": 3.0}
OWN = {**FIELD, "shape": [3, 4], "spacing": 1.0}
LAYERED = StructuredGrid((np.array([9.0, 2.0]), np.array([1.5, 0.5]), np.arange(3) + 0.5), layers=(2, 5))
ARRAY = np.array([[1.5, 1.5, -2.25], [1e-3, 40.0, 7.125]])


@pytest.fixture
def context(tmp_path):
    return Context(tmp_path / "case.toml", Team.alone())


def prior_of(table, context, grid=None):
    return build(PriorSection(**table), context, grid, white=False)


def named(**keys):
    return {"kind": "independent", "parameters": [{"name": "k", **keys}]}


def test_normals(context):
    prior = prior_of({"kind": "independent", "size": 3, "mean": [1, 2, 3], "std": 2}, context)
    assert prior.names == ("x1", "x2", "x3") and prior.grid is None
    assert prior.parameters(np.ones((1, 3))).tolist() == [[3.0, 4.0, 5.0]]


def test_the_table_gives_a_grid_in_modflows_order(context):
    grid = prior_of({**FIELD, "shape": [2, 4], "size": [8.0, 10.0]}, context).grid
    assert [axis.tolist() for axis in grid.centres] == [[7.5, 2.5], [1.0, 3.0, 5.0, 7.0]]


def test_lengths_are_x_y_z_and_a_list_of_means_is_by_layer(context):
    prior = prior_of({**FIELD, "mean": [1.0, 2.0], "length": [2.0, 4.0, 70.0]}, context, LAYERED)
    mean = prior.moments()[0]
    modes = prior.parameters(np.eye(12)) - mean
    assert mean.tolist() == [1.0] * 6 + [2.0] * 6
    np.testing.assert_allclose((modes.T @ modes)[0, [1, 3, 6]], 4.0 * np.exp([-0.5, -0.25, -0.1]))


def test_files_are_read_and_watched(context):
    np.save(context.path("mean.npy"), np.arange(12.0).reshape(2, 2, 3))
    context.path("k.csv").write_text("layer,x,y,value,std\n5,2.4,1.9,-7,0\n")
    prior = prior_of({**FIELD, "mean": "mean.npy", "length": 0.01, "measurements": "k.csv"}, context, LAYERED)
    np.testing.assert_allclose(prior.moments()[0], [*range(8), -7.0, 9, 10, 11], atol=1e-9)
    assert [path.name for path in context.inputs] == ["mean.npy", "k.csv"]


def test_facies_have_their_proportions(context):
    facies, count = {"values": [-12, -9, -6], "proportions": [0.2, 0.5, 0.3]}, 20_000
    prior = prior_of({**OWN, "nugget": 3.0, "facies": facies}, context)
    cell = prior.parameters(prior.draw(Streams.of(np.arange(count), 1)))[:, 5]
    for value, share in zip(*facies.values(), strict=True):
        assert abs(np.mean(cell == value) - share) < 4.0 * np.sqrt(share * (1.0 - share) / count)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"kind": "independent"}, "either size"),
        ({"kind": "independent", "size": 2.5}, "whole number"),
        ({"kind": "independent", "size": 2, "length": 1}, "length belongs to"),
        ({"kind": "independent", "size": 10**12}, "limit is 1,000,000"),
        ({"kind": "independent", "size": 3, "std": [1, 2]}, "2 numbers for 3"),
        ({"kind": "independent", "size": 3, "mean": [1, 2]}, "a list of 3"),
        ({**named(), "mean": 1.0}, "loc and scale"),
        ({"kind": "independent", "parameters": [{"name": "k"}] * 2}, "two parameters are called 'k'"),
        (named(distribution="lognormal"), "Did you mean 'lognorm'"),
        (named(distribution="lognorm"), "lacks s"),
        (named(distribution="uniform", low=0, high=1), "uniform takes loc, scale"),
        (named(scale=-1), "out of range"),
        (named(scale="1"), "must be a number"),
        ({"kind": "field", "mean": 0, "std": 1}, "needs length"),
        (FIELD, "the model has no grid"),
        ({**OWN, "size": 4}, "either spacing or size"),
        ({**OWN, "shape": [10**6, 10**6]}, "limit of 20,000,000"),
        ({**OWN, "length": [1, 2, 3]}, r"\[x, y\]"),
        ({**OWN, "mean": [1, 2, 3]}, "does not fit"),
        ({**OWN, "rotation": 30}, "no effect"),
        ({**OWN, "smoothness": 1.5}, "go together"),
        ({**OWN, "mean": "absent.npy"}, "absent.npy: cannot be read"),
        ({**OWN, "facies": {"values": [1, 2, 3], "thresholds": [1, 0]}}, "must rise"),
        ({**OWN, "facies": {"values": [1, 2], "proportions": [30, 70]}}, "add up to 1"),
        ({**OWN, "modes": 3, "facies": {"values": [1, 2], "proportions": [0.3, 0.7]}}, "no modes"),
    ],
)
def test_mistakes_are_named(table, words, context):
    with pytest.raises((InputError, ValidationError), match=words):
        prior_of(table, context)


@pytest.mark.parametrize(
    ("table", "words"),
    [(OWN, "grid of its own"), (named(), "no scalars"), ({"kind": "independent", "size": 3}, "12 cells")],
)
def test_what_a_model_with_a_grid_cannot_take_is_refused(table, words, context):
    with pytest.raises(InputError, match=words):
        prior_of(table, context, LAYERED)


@pytest.mark.parametrize(
    ("rows", "words"),
    [("1,1,2,0\n1,1,3,0", "line 3: line 2 fixes the same cell"), ("1,1,2,-1", "line 2: std")],
)
def test_bad_measurements(rows, words, context):
    context.path("k.csv").write_text(f"row,column,value,std\n{rows}\n")
    with pytest.raises(InputError, match=words):
        prior_of({**OWN, "measurements": "k.csv"}, context)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1.5 1.5 -2.25\n1e-3 40 7.125\n", "utf-8"),
        ("# ln K\r\n1.5,1.5,-2.25\r\n\r\n0.001,40,7.125,\r\n", "utf-8-sig"),
        ("1,5;1,5;-2,25\n0,001;40;7,125", "utf-16"),
        ("1,5\t1,5\t-2,25\n0,001\t40\t7,125", "cp1252"),
        ('"1,5","1,5","-2,25"\n"0,001",40,"7,125"', "utf-8"),
        ("2*1.5 -2.25 1D-3\n40. 7.125", "utf-8"),
    ],
)
def test_arrays_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert np.array_equal(read_array(tmp_path / "a.txt", (1, 2, 3))[0], ARRAY)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 2 3\n4 5", "5 numbers for 2 x 3"),
        ("1 2\n3 4\n5 6", "transposed"),
        ("1,5 2,5 3,5", "3 numbers for 2 x 3"),
        ("1,,2,3\n4,5,6,", "line 1: an empty cell"),
        ("1 2 3\n4 x 6", "line 2: 'x'"),
        ("1,#DIV/0!,3\n4,5,6", "line 1: '#DIV/0!'"),
        ("1 2 3\n4 nan 6", r"cell \(2, 2\)"),
        ("999999999*1", "999,999,999 numbers"),
        (ARRAY.T, r"shape is \(3, 2\)"),
        (ARRAY.astype(object), "not a NumPy array of numbers"),
        (ARRAY.astype(complex), "not real numbers"),
    ],
)
def test_bad_arrays(content, words, tmp_path):
    path = tmp_path / ("a.txt" if isinstance(content, str) else "a.npy")
    path.write_text(content) if isinstance(content, str) else np.save(path, content)
    with pytest.raises(InputError, match=words):
        read_array(path, (2, 3))


def test_inactive_cells_may_hold_anything(tmp_path):
    (tmp_path / "a.txt").write_text("1 nan 3 -1e30")
    assert read_array(tmp_path / "a.txt", (4,), np.array([True, False, True, False])).tolist() == [1, 2, 3, 2]


def test_the_manual_names_every_key_and_its_examples_build(context):
    page = (support.ROOT / "docs/priors.md").read_text()
    assert not [
        key for key in (*PriorSection.model_fields, *FaciesSection.model_fields) if f"`{key}`" not in page
    ]
    context.path("log_k.csv").write_text("layer,row,column,value,std\n2,1,1,-7,0.1\n")
    examples = [tomllib.loads(text)["prior"] for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert examples
    for table in examples:
        prior = prior_of(
            table, context, LAYERED if table["kind"] == "field" and "shape" not in table else None
        )
        assert np.isfinite(prior.parameters(prior.draw(Streams.of([0], 1)))).all()


@pytest.mark.mpi
def test_every_rank_holds_the_same_prior(context):
    tables = [{**OWN, "shape": [30, 30]}, {**OWN, "shape": [9, 9], "modes": 2}]
    script = f"""
import hashlib, pathlib
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.prior import PriorSection, build
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
team, digest = Team(), hashlib.sha256()
for table in {tables!r}:
    prior = build(PriorSection(**table), Context(pathlib.Path("case.toml"), team), None, False)
    digest.update(prior.parameters(prior.draw(Streams.of([4], 1))))
digests = team.collect(digest.hexdigest())
if team.leads:
    print(*digests)
"""
    runs = [support.finish(support.start(sys.executable, "-c", script, ranks=n), 120) for n in (None, 2)]
    digests = [word for run in runs for word in run.stdout.split()]
    assert len(digests) == 3 and len(set(digests)) == 1, [run.stderr for run in runs]
