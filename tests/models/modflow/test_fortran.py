import struct
from pathlib import Path

import numpy as np
import pytest

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Bundle
from postrisk_mpi.formats.modflow.control import ArrayReader
from postrisk_mpi.formats.modflow.fortran import Lines, columns, number, words


def lines(text):
    return Lines("a", Path("a.dat"), text.encode())


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.5D-3", 1.5e-3),
        ("1.5-103", 1.5e-103),
        ("  ", 0),
        ("-.5", -0.5),
        ("+7.", 7),
        ("1 2", 12),
        ("2E2", 200),
    ],
)
def test_numbers(text, value):
    assert number(text) == value


@pytest.mark.parametrize(
    ("form", "text", "values"),
    [
        ("(3F4.2)", " 1251.25    \n  -5", [1.25, 1.25, 0, -0.05]),
        ("(2(1X,I2))", "x12x34x56\nx78", [12, 34, 78]),
        ("(5X,2I1/(2X,2I1))", "abcde12\nab34\nab5", [1, 2, 3, 4, 5]),
        ("(1P2E8.1)", "    12.0 1.2E+01", [1.2, 12]),
        ("(T3,F2.0,TR1,G3.1E2)", "xx12x345", [12, 34.5]),
        ("(3F10.0)", "1.5,2.5,       3.5", [1.5, 2.5, 3.5]),
        ("(2es10.3)", "-1.000E+00-2.000E+00", [-1, -2]),
        ("(4I3)", "  1", [1, 0, 0]),
    ],
)
def test_formats(form, text, values):
    source = lines(text)
    np.testing.assert_array_equal(source.formatted(form, len(values), "HK"), values)
    assert source.at == len(source.lines)


def test_a_list_directed_read_repeats_values_and_drops_the_rest_of_its_last_line():
    source = lines("2*1.5, 3\n\n4d0 5 label 6\n7")
    np.testing.assert_array_equal(source.free(5, "HK"), [1.5, 1.5, 3, 4, 5])
    assert source.free(1, "HK") == 7


@pytest.mark.parametrize("markers", [False, True])
@pytest.mark.parametrize("real", ["f", "d"])
def test_binary_arrays_of_other_builds(markers, real):
    def record(data):
        length = struct.pack("<i", len(data)) if markers else b""
        return length + data + length

    values = np.arange(12.0).reshape(2, 2, 3)
    header = struct.pack(f"<2i2{real}16s3i", 1, 1, 1, 1, b"HEAD".rjust(16), 3, 2, 1)
    data = b"".join(record(header) + record(layer.astype(real).tobytes()) for layer in values)
    reader = ArrayReader(Bundle({"b": data}), {40: "b"})
    np.testing.assert_array_equal(
        reader.layers(lines("EXTERNAL 40 1 (BINARY)\n" * 2), (2, 2, 3), "STRT"), values
    )


def test_words_and_columns():
    assert words("OPEN/CLOSE,'a b.dat'\t1.0 '(1X,5F4.0)'") == ["OPEN/CLOSE", "a b.dat", "1.0", "(1X,5F4.0)"]
    assert columns("11,2.5,(FREE)", (10, 10)) == ["11", "2.5", "(FREE)"]


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda source: source.free(3, "HK"), "a.dat, line 2: expected a number for HK, but found 'x'"),
        (lambda source: source.formatted("(5A4)", 3, "HK"), r"the format '\(5A4\)' of HK is not supported"),
        (lambda source: source.formatted("(5X)", 3, "HK"), "not supported"),
        (lambda source: source.formatted("(I1)", 3, "HK"), "line 2: the file ends before HK is complete"),
    ],
)
def test_errors_name_file_and_line(read, message):
    with pytest.raises(InputError, match=message):
        read(lines("1\n2 x"))
