from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.instructions import parse_instructions
from postrisk_mpi.formats.pest.templates import fit, narrowest, parse_template

OUTPUT = """\
 PERIOD 1 HEADS
   10.5   11.25  -3.0E-02
 PERIOD 2 BUDGET
 PERIOD 2 HEADS
   20.5   21.25  -4.0E-02
12.50013.750-1.000
well A, 7.5,8.5,9.5
 SATURATION (CORRECTED)=41.25% AT T=3.0
"""
AGREED = {
    "l2 !a! !b! !c!": [10.5, 11.25, -0.03],
    "l2 w w !a!": [11.25],
    "l2 !dum! !dum! !a!\nl3 !b!": [-0.03, 20.5],
    "~PERIOD 2 HEADS~\nl1 !a!": [20.5],
    "l6 [a]1:6 [b]7:12 [c]13:18": [12.5, 13.75, -1.0],
    "l5 (a)3:8 (b)9:16": [20.5, 21.25],
    "~well A~ ~,~ !a! ~,~ !b! ~,~ !c!": [7.5, 8.5, 9.5],
    "~SATURATION~ ~T=~ !a!": [3.0],
}
FROM_THE_MANUAL = {
    "~PERIOD 2~ ~HEADS~\nl1 !a!": [20.5],  # the search goes on until one line has both markers
    "~HEADS~\n~HEADS~\nL1 !A!\n& !b!\n\n & w !c!": [20.5, 21.25, -0.04],
    "l5 t8 !a!": [21.25],
    "l7 !dum! !dum! !a! w !b!": [7.5, 8.5],
    "l5 (a)5:6 !b!": [20.5, 21.25],  # the whole number counts; pyEMU reads 0.5
    "~SATURATION~ ~=~ !a! ~%~ ~T=~ !b!": [41.25, 3.0],  # pyEMU stumbles on the %
}


@pytest.mark.parametrize(
    ("output", "instructions", "value"),
    [
        ("RIV (2,14,3) -0.75", "l1 w w !a!", -0.75),
        ("7,8 9,10", "l1 w !a!", 9),
        ("h1,2.5,3.5", "l1 w w !a!", 3.5),  # PEST++ finds no blank and fails
    ],
)
def test_w_stops_at_blanks_and_only_failing_those_at_commas(output, instructions, value):
    assert read(instructions, output) == {"a": value}


def test_w_does_not_take_a_part_of_a_label_for_a_missing_value():
    with pytest.raises(ValueError, match="nothing more"):
        read("l1 w w !a!", "RIV (2,14,3)")


def read(instructions, output=OUTPUT, delimiters=""):
    parsed = parse_instructions(f"pif ~\n{instructions}", Path("a.ins"), Path("a.out"), delimiters)
    return parsed.read(output.splitlines(True))


@pytest.mark.parametrize(
    ("instructions", "output", "value"),
    [
        ("l1 ~H=~ !a!", "title\n\nH= 2.5\nH= 3.5", 2.5),
        ("l2 ~H=~ !a!", "title\nnone\nH= 2.5\nH= 3.5", 3.5),
        ("l1 w ~H=~ !a!", "H= 1.5\nwell H= 2.5", 2.5),
        ("~STEP~ l1 ~H=~ !a!", "STEP\nnone\nH= 1.5\nSTEP\nH= 2.5", 2.5),
    ],
)
def test_a_line_starts_again_until_the_markers_before_its_first_number_fit(instructions, output, value):
    assert read(instructions, output) == {"a": value}


@pytest.mark.parametrize(
    ("instructions", "value"),
    [("l1 !dum! !a!", 2.5), ("l1 w w !a!", 3.5), ("l1 (a)4:5", 2.5), ("l1 ~|~ !a!", 3.5)],
)
def test_further_delimiters_count_as_blanks(instructions, value):
    assert read(instructions, "1;2.5|3.5^ 7.0", ";|^") == {"a": value}


@pytest.mark.parametrize(("instructions", "values"), [*AGREED.items(), *FROM_THE_MANUAL.items()])
def test_instructions(instructions, values):
    assert read(instructions) == dict(zip("abc", values, strict=False))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("instructions", AGREED)
def test_instructions_agree_with_pyemu(tmp_path, instructions):
    pst_utils = pytest.importorskip("pyemu").pst_utils
    (tmp_path / "a.ins").write_text(f"pif ~\n{instructions}\n")
    (tmp_path / "a.out").write_text(OUTPUT)
    theirs = pst_utils.InstructionFile(str(tmp_path / "a.ins")).read_output_file(str(tmp_path / "a.out"))
    assert read(instructions) == theirs.obsval.to_dict()


def test_fortran_numbers():
    assert read("l1 !a! !b! !c!", "1.5D+02 0.25-101 Infinity") == {"a": 150, "b": 0.25e-101, "c": np.inf}


@pytest.mark.parametrize(
    ("instructions", "output", "message"),
    [
        ("l1 !a!", "******", "is not a number"),
        ("l1 !a!", "NaN", "is not a number"),
        ("l1 !a!", "1.5-2.5", "is not a number"),
        ("l1 [a]1:7", "1.0 2.0", "is not a number"),
        ("l1 [a]9:12", "1.0", "is not a number"),
        ("l1 (a)4:5", "1.0   2.0", "no number for a"),
        ("l1 !a! !b!", "1.0\n2.0", "no number for b"),
        ("l3 !a!", "1.0\n2.0", "ends too soon"),
        ("~END~", "1.0", "'END' is not found"),
        ("l1 !a! ~=~ !b!", "1.0\n3.0 = 2.0", "'=' is not on the line"),
        ("l1 ~=~ !a!", "1.0\n2.0", "'=' is not found"),
        ("~A~ ~B~ !a!", "A 1.0\nC B 2.0", "'B' is not found"),
        ("l1 w !a!", "1.0 ", "nothing more"),
    ],
)
def test_unreadable_output_names_both_files(instructions, output, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(instructions, output)
    assert "a.ins, line 2" in str(caught.value) and " of a.out:" in str(caught.value)


@pytest.mark.parametrize("line", ["!a!", "l1 ~open", "l1 [a]5:2", "l0", "l1 ! a !", "& l1", "l1 [a] 1:2"])
def test_bad_instructions_get_their_line(line):
    with pytest.raises(InputError, match=r"a\.ins, line 3"):
        parse_instructions(f"pif ~\n\n{line}", Path("a.ins"), Path("a.out"))


@pytest.mark.filterwarnings("ignore")
def test_templates_agree_with_pyemu(tmp_path):
    pst_utils = pytest.importorskip("pyemu").pst_utils
    text = "ptf $\nK, S\n$ K1            $$s              $ 7\nagain $      k1       $, end\n"
    values = {"k1": 1234.56789, "s": -3.25e-7}
    (tmp_path / "a.tpl").write_text(text)
    pst_utils.write_to_template(values, str(tmp_path / "a.tpl"), str(tmp_path / "a.in"))
    template = parse_template(text, Path("a.tpl"), Path("a.in"))
    spaces = narrowest([template])
    assert set(spaces) == set(pst_utils.parse_tpl_file(str(tmp_path / "a.tpl")))
    ours = template.fill({name: fit(values[name], space.width) for name, space in spaces.items()})
    theirs = (tmp_path / "a.in").read_text()
    assert list(map(len, ours.splitlines())) == list(map(len, theirs.splitlines()))
    for span in (slice(5, 22), slice(22, 39), slice(48, 65)):
        assert float(ours[span]) == pytest.approx(float(theirs[span]), rel=1e-6)


def test_the_narrowest_space_decides():
    template = parse_template("ptf ~\n~a      ~|~ A  ~\n", Path("a.tpl"), Path("a.in"))
    assert template.fill({"a": fit(1 / 3, narrowest([template])["a"].width)}) == "   .33333|.33333\n"


@pytest.mark.parametrize(
    ("text", "line"), [("ptf\n", 1), ("ptf a\n", 1), ("ptf ~\n\n~a\n~", 3), ("ptf ~\n~ ~", 2)]
)
def test_bad_templates_get_their_line(text, line):
    with pytest.raises(InputError, match=f"line {line}"):
        parse_template(text, Path("a.tpl"), Path("a.in"))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.integers(10, 26))
def test_numbers_use_their_space(value, width):
    text = fit(value, width)
    assert len(text) <= width and "." in text
    assert abs(float(text) - value) <= (0 if width >= 24 else 0.51 * 10.0 ** (8 - width)) * abs(value) * 1.001


def test_a_number_that_would_lose_its_digits_does_not_fit():
    assert [fit(value, 5) for value in (1.26e-12, 123456.0, 12.345, 0.0)] == [None, None, "12.35", "0.0"]


@pytest.mark.parametrize("value", [2.5e-5, -1.25e-11, 3e17, 1 / 3e7])
def test_a_decimal_number_has_no_exponent(value):
    text = fit(value, 22, decimal=True)
    assert "e" not in text and "." in text and len(text) <= 22
    assert float(text) == pytest.approx(value, rel=1e-12)
    assert fit(value, 6, decimal=True) is None


def test_zeros_fill_a_space_on_request_and_after_a_sign():
    template = parse_template("ptf ~\n~a    ~ -~b    ~", Path("a.tpl"), Path("a.in"))
    numbers = {"a": "-1.5", "b": "2.5"}
    assert template.fill(numbers) == "   -1.5 -00002.5"
    assert template.fill(numbers, zeros=True) == "-0001.5 -00002.5"
