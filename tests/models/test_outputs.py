import math
import struct

import numpy as np
import pytest

from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow import outputs


def record(values, time, layer, text="HEAD", real="f", ucn=False, markers=False):
    stamp = struct.pack("<3i", 9, 1, 1) if ucn else struct.pack(f"<2i{real}", 1, 1, time)
    header = stamp + struct.pack(f"<{real}16s3i", time, text.rjust(16).encode(), *values.shape[::-1], layer)
    parts = (header, values.astype(f"<{real}").tobytes())
    mark = (lambda part: struct.pack("<i", len(part))) if markers else (lambda part: b"")
    return b"".join(mark(part) + part + mark(part) for part in parts)


@pytest.mark.parametrize("markers", [False, True])
@pytest.mark.parametrize("ucn", [False, True])
@pytest.mark.parametrize("real", "fd")
def test_arrays_in_every_layout(tmp_path, real, ucn, markers):
    values, path = np.arange(72.0).reshape(3, 2, 3, 4), tmp_path / "out"
    options = {"real": real, "ucn": ucn, "markers": markers, "text": "CONCENTRATION" if ucn else "HEAD"}
    data = b"".join(record(values[t, k], 0.5 + t, 2 * k + 1, **options) for t in range(3) for k in range(2))
    path.write_bytes(data)
    arrays = outputs.read_arrays(path)
    assert (arrays.times.tolist(), arrays.layers) == ([0.5, 1.5, 2.5], (1, 3))
    np.testing.assert_array_equal(arrays.values, values)
    if not markers and not ucn:
        import flopy

        with flopy.utils.HeadFile(path) as file:
            np.testing.assert_array_equal(file.get_alldata()[:, ::2], values)
    for length in (0, 30, len(data) - 4):
        path.write_bytes(data[:length])
        with pytest.raises(RunFailed):
            outputs.read_arrays(path)


def test_drawdowns_among_heads_and_layers_not_saved(tmp_path):
    one, path = np.ones((2, 2)), tmp_path / "out"
    path.write_bytes(record(-one, 1, 1, "DRAWDOWN") + record(one, 1, 1) + record(2 * one, 2, 2))
    np.testing.assert_array_equal(
        outputs.read_arrays(path, "HEAD").values[..., 0, 0], [[1, np.nan], [np.nan, 2]]
    )


def test_an_observation_file_read_as_it_grows(tmp_path):
    text = (
        b"  STEP   TOTAL TIME             LOCATION OF OBSERVATION POINTS (K,I,J)\n"
        b"                      1  24  50     1  25  50\n\n"
        b" 99999    32698.        0.12345-100\n -0.25000E-01\n"
        b" *****   1.00000E+06    2.0000\n  3.0000\n"
    )
    for cut in range(len(text)):
        file = outputs.ObservationFile(tmp_path / "obs", 2)
        file.path.write_bytes(text[:cut])
        first = file.more()
        file.path.write_bytes(text)
        times, values = map(np.concatenate, zip(first, file.more(), strict=True))
        assert (times.tolist(), values.tolist()) == ([32698, 1e6], [[1.2345e-101, -0.025], [2, 3]])


def test_the_first_point_to_cross_counts():
    times, values = np.array([0.0, 10, 20]), np.array([[0, 0], [0.9, 0], [1.4, 2]])
    assert outputs.first_crossing(times, values, 1.0) == pytest.approx(12)
    assert outputs.first_crossing(times, values, 3.0) == math.inf
