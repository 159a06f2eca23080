import numpy as np
import pytest

from postrisk_mpi.case.data.cells import centres_on_map, locate
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.delimited import read_table
from postrisk_mpi.grids.structured import StructuredGrid

WIDTHS, HEIGHTS = np.array([100.0, 10, 1, 30]), np.array([5.0, 50, 20])
X, Y = np.cumsum(WIDTHS) - WIDTHS / 2, HEIGHTS.sum() - np.cumsum(HEIGHTS) + HEIGHTS / 2
ACTIVE = np.arange(24).reshape(2, 3, 4) != 23
LAYERED = StructuredGrid((np.array([15.0, 5.0]), Y, X), layers=(2, 5), active=ACTIVE)


def table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return read_table(tmp_path / "t.csv")


def test_points_on_an_uneven_turned_grid_agree_with_flopy(tmp_path):
    from flopy import discretization

    theirs = discretization.StructuredGrid(HEIGHTS, WIDTHS, xoff=5e5, yoff=4.1e6, angrot=25.0)
    ours = StructuredGrid((Y, X), origin=(5e5, 4.1e6), rotation=25.0)
    x, y = theirs.get_coords(*(np.random.default_rng(0).random((2, 300)) * [[141], [75]]))
    points = table(tmp_path, "x,y\n" + "".join(f"{a},{b}\n" for a, b in zip(x, y, strict=True)))
    expected = [np.ravel_multi_index(theirs.intersect(a, b), (3, 4)) for a, b in zip(x, y, strict=True)]
    assert locate(points, ours).tolist() == expected
    centres = [theirs.xcellcenters.ravel()[expected], theirs.ycellcenters.ravel()[expected]]
    np.testing.assert_allclose(centres_on_map(points, ours), centres, rtol=0, atol=1e-6)


def test_rows_may_mix_cells_and_points(tmp_path):
    rows = "2,1,2,,\n5,,,110.5,1\n2,,,100,70\n2,3,1,612000,4100000\n"
    cells = locate(table(tmp_path, "layer,row,column,x,y\n" + rows), LAYERED)
    assert np.transpose(np.unravel_index(cells, (2, 3, 4))).tolist() == [
        [0, 0, 1],
        [1, 2, 2],
        [0, 0, 0],
        [0, 2, 0],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("layer,row,column\n2,1,1\n2,0,1", "line 3: row 0 is outside the grid"),
        ("layer,row,column\n2,1,5", "line 2: column 5 is outside"),
        ("layer,row,column\n3,1,1", "line 2: layer 3 is outside"),
        ("layer,row,column\n5,3,4", "line 2: the cell at row 3, column 4 is inactive"),
        ("layer,x,y\n2,141.1,3", "line 2: x = 141.1, y = 3 is outside"),
        ("layer,row,column,x,y\n2,1,1,140,3", r"line 2: the coordinates lie in cell \(3, 4\)"),
        ("layer,row,column\n2,1,", "line 2: column is missing"),
        ("row,column\n1,1", "line 1: no column 'layer'"),
        ("layer,value\n2,1", "line 1: no place is given"),
    ],
)
def test_bad_places(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        locate(table(tmp_path, text), LAYERED)
