import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.array import read_array
from postrisk_mpi.formats.numerals import to_number
from postrisk_mpi.formats.tables.columns import with_roles
from postrisk_mpi.formats.tables.delimited import read_table

PLAIN = "name,row,value,std\nSüd,7,1234.5,0.125\nw2,12,-0.0025,2\n"
GERMAN = "name;row;value;std\nSüd;7;1234,5;0,125\nw2;12;-0,0025;2\n"
FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-32": PLAIN.encode("utf-32"),
    "code page": PLAIN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old Mac": PLAIN.replace("\n", "\r"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": GERMAN,
    "Excel's hint": "sep=;\n" + GERMAN,
    "grouped": GERMAN.replace("1234,5", "1.234,5"),
    "grouped by spaces": GERMAN.replace("1234,5", "1\u00a0234,5").replace("-", "\u2212"),
    "tabs": PLAIN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t").encode("utf-16"),
    "aligned": " name  row  value   std\n Süd     7  1234.5  0.125\n w2     12 -0.0025  2\n",
    "quoted": '"name","row","value","std"\n"Süd","7","1234,5","0,125"\nw2, 12 , "-0,0025",2\n',
    "header": "STD, Value ,Name,ROW\n0.125,1234.5,Süd,7.0\n2,-0.0025,w2,12\n",
    "title": "Heads by layer, row, column,,\nvalue and std in m\n,,,\n" + PLAIN,
    "comments": "# from the 2021 survey\n# " + PLAIN + "# w3,1,2.0,0.1\n#end\n",
    "blank rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "extra columns": (
        ',name,note,row,value,std,\n0,Süd,"dry, then\nwet",7,1234.5,0.125,\n1,w2,6" pipe,12,-0.0025,2,\n'
    ),
    "full width": PLAIN.replace("1234.5", "\uff11\uff12\uff13\uff14\uff0e\uff15"),
    "Fortran": "name,row,value,std\nSüd,7,1.2345D+03,.125d0\nw2,+12,-2.5D-3,2.",
}


def table(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(tmp_path, form):
    read = table(tmp_path, FORMS[form])
    assert read.texts("name") == ("Süd", "w2")
    assert read.integers("row").tolist() == [7, 12]
    assert read.numbers("value").tolist() == [1234.5, -0.0025]
    assert read.numbers("std").tolist() == [0.125, 2.0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("value,std\n1,0.1\n\nnan,0.1\n", "line 4: value 'nan' is not finite"),
        ("value,std\n1e999,0.1\n", "line 2: value '1e999' is not finite"),
        ("value,std\n<0.5,0.1\n", "line 2: value '<0.5' is not a number"),
        ("value,std\n1_0,0.1\n", "is not a number"),
        ("name,value,std\na,,0.1\n", "line 2: value is missing"),
        ("name,value,std\na,1\n", "line 2: std is missing"),
        ("value;std\n1.234;0,1\n", "line 2: value '1.234' could be 1234 or 1.2340"),
        ("value;std\n1.234;2\n", "could be 1234 or"),
        ('value,std\n"1,234",0.1\n', "could be 1234 or"),
        ("value\tstd\n1,234\t2\n", "could be 1234 or"),
        ("name,value,std\na,1,5,0,1\n", "line 2: 5 cells, but the header has 3"),
        ("value,std,note\n1,5,2,\n3,2,x\n", "line 2: 4 cells"),
        ("name value std\nwell 1 2.0 0.1\n", "line 2: 4 cells"),
        ("value,std,value\n1,2,3\n", "line 1: two columns are called 'value'"),
        ("name,head,std\na,1,2\n", "line 1: no column 'value'"),
        ("value (cm),std\n1,2\n", "'value (cm)' looks like 'value'"),
        ("1,2\n3,4\n", "line 1: no header"),
        ("value,std\n\n", "no rows"),
        ("", "no header"),
        ("name,value,std\n#a,1,2\nb,1,2\n", "line 2: this could be a row or a comment"),
        ("a,1,2\nname,value,std\nb,1,2\n", "line 1: this looks like a row"),
        ('name,value,std\n"a,1,2\nb,1,2\n"c",1,2\n', "line 2: a quotation mark"),
        ('value,std,note\n1,2,"a\n3,4,b\n5,6,c"\n', "line 2: a quotation mark"),
        ('value,std,note\n1,2,"a\n', "line 2: a quotation mark"),
        (b"PK\x03\x04\x14\0\0", "workbook"),
        (b"\x7fELF\x02\x01\0\0\0\0\0\0", "not a text file"),
        (PLAIN.encode("utf-16-be"), "UTF-16 without a byte-order mark"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=r"t\.csv") as caught:
        read = table(tmp_path, content)
        read.numbers("value"), read.numbers("std")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("value,std\n1.234,1\n", 1.234),
        ("value;std\n1,234;1\n", 1.234),
        ("value;std\n1.234;0.1\n", 1.234),
        ("value\tstd\n1,234\t0,1\n", 1.234),
        ("name;value;std\n1.5;1,234;0,1\n", 1.234),
        ("value\n1,25\n", 1.25),
        ("value;std\n1,234;0.1\n2,5;0.1\n", 1.234),
    ],
)
def test_the_rest_of_the_table_settles_a_doubtful_number(tmp_path, content, value):
    assert table(tmp_path, content).numbers("value")[0] == value


@pytest.mark.parametrize(("name", "page"), [("Скважина", "cp1251"), ("ゴイキセ", "cp932")])
def test_another_code_page_keeps_its_numbers(tmp_path, name, page):
    assert table(tmp_path, PLAIN.replace("Süd", name).encode(page)).numbers("value")[0] == 1234.5


def test_utf_8_with_a_stray_byte_keeps_its_numbers(tmp_path):
    assert table(tmp_path, PLAIN.encode() + b"# 20 \xb0C\n").numbers("value")[0] == 1234.5


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text("aüéµ³°±ØÉ€", min_size=1, max_size=2))
def test_a_short_name_stays_as_it_was_written(tmp_path_factory, name):
    for encoding in ("utf-8", "utf-16", "cp1252"):
        content = f"name,value\nw{name[0]} {name[1:]}1,2\n".encode(encoding)
        assert table(tmp_path_factory.getbasetemp(), content).texts("name") == (f"w{name[0]} {name[1:]}1",)


def test_an_optional_column_is_not_passed_over_for_its_spelling(tmp_path):
    read = table(tmp_path, "value,std,Time (d),col,layr,remark\n1,2,3,4,5,6\n")
    assert with_roles(read).integers("column")[0] == 4 and not read.has("kind")
    for column in ("time", "layer"):
        with pytest.raises(InputError, match=f"looks like '{column}'"):
            read.numbers(column, blank=np.nan)


def test_blanks_are_filled_only_on_request(tmp_path):
    read = table(tmp_path, "value,std,time,row\n1,2,,1.5\n3,4,5,2\n")
    np.testing.assert_array_equal(read.numbers("time", blank=np.nan), [np.nan, 5])
    assert read.given("time").tolist() == [False, True]
    assert read.integers("layer", blank=1).tolist() == [1, 1]
    with pytest.raises(InputError, match=r"line 2: row '1\.5' must be a whole number"):
        read.integers("row")


def test_limits_are_met_before_memory_is_taken(tmp_path):
    assert len(table(tmp_path, "value,std\n" + "1,2\n,\n" * 5, max_rows=5)) == 5
    with pytest.raises(InputError, match="line 7: more than the limit of 5 rows"):
        table(tmp_path, "value,std\n" + "1,2\n" * 6, max_rows=5)
    with open(tmp_path / "t.csv", "wb") as file:
        file.truncate(10**9)
    tracemalloc.start()
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(tmp_path / "t.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize(
    "text", ["1,0.5\n0.5,1\n", "1;0,5\n\n0,5;1\n", " 1.0  5D-1\n 0.5  1.0", "1\t0,5\n0,5\t1"]
)
def test_matrices(tmp_path, text):
    (tmp_path / "m.txt").write_text(text)
    assert read_array(tmp_path / "m.txt", (2, 2)).tolist() == [[1, 0.5], [0.5, 1]]
    with pytest.raises(InputError, match="3 x 3"):
        read_array(tmp_path / "m.txt", (3, 3))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_keep_every_bit(number):
    assert to_number(repr(number)) == number
    assert to_number(repr(number).replace(".", ",").replace("e", "D"), frozenset(",")) == number


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(["value", "std", *',;\t "\n\r#1.-e\0é'])))
def test_no_text_crashes_the_reader(tmp_path_factory, pieces):
    try:
        values = table(tmp_path_factory.getbasetemp(), "".join(pieces)).numbers("value")
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert np.isfinite(values).all()
