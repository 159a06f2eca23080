from datetime import datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from postrisk_mpi.formats.dates import AmbiguousDate, DateError, read_dates, readings, time_of_day

FORMS = {
    "%Y-%m-%d %H:%M:%S": None,
    "%Y-%m-%dT%H:%M:%S": None,
    "%Y/%m/%d %H:%M:%S": None,
    "%Y%m%d%H%M%S": None,
    "%d-%b-%Y %H:%M:%S": None,
    "%d%b%Y %I:%M:%S %p": None,
    "%d %B %Y, %H:%M:%S": None,
    "%b %d, %Y %I:%M:%S%p": None,
    "%d-%b-%y %H:%M:%S": None,
    "%d/%m/%Y %H:%M:%S": "day-first",
    "%d.%m.%y %H:%M:%S": "day-first",
    "%m/%d/%Y %I:%M:%S %p": "month-first",
    "%y-%m-%d %H:%M:%S": "year-first",
}


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.datetimes(datetime(1975, 1, 1), datetime(2065, 1, 1)))
def test_every_form_reads_back(moment):
    moment = moment.replace(microsecond=0)
    for form, order in FORMS.items():
        text = moment.strftime(form)
        assert read_dates([text], order) == {text: moment}


@pytest.mark.parametrize(
    ("texts", "first"),
    [
        (["2/3/2020", "13/3/2020"], datetime(2020, 3, 2)),
        (["2/3/2020", "3/13/2020"], datetime(2020, 2, 3)),
        (["3/3/2020", "2020-04-05"], datetime(2020, 3, 3)),
        (["1st Sept 2020"], datetime(2020, 9, 1)),
        (["20200229"], datetime(2020, 2, 29)),
        (["2020-01-31 24:00"], datetime(2020, 2, 1)),
        (["2020-01-31 3 pm"], datetime(2020, 1, 31, 15)),
        (["2020-01-31T03:00-05:30"], datetime(2020, 1, 31, 3, tzinfo=timezone(-timedelta(hours=5.5)))),
    ],
)
def test_the_column_settles_the_order(texts, first):
    assert read_dates(texts)[texts[0]] == first


@pytest.mark.parametrize("texts", [["2/3/2020", "12/1/2020"], ["01.02.2020"], ["20-01-15"]])
def test_two_readings_are_refused(texts):
    with pytest.raises(AmbiguousDate, match="could be"):
        read_dates(texts)


@pytest.mark.parametrize(
    "texts",
    [
        ["13/1/2020", "1/13/2020"],
        ["2021-02-29"],
        ["43845"],
        ["2020-01"],
        ["Jan 2020"],
        ["2020-01-01 25:00"],
        ["1/2/202"],
    ],
)
def test_what_is_no_date_is_refused(texts):
    with pytest.raises(DateError, match=r"is not? a? ?date"):
        read_dates(texts)


def test_a_short_year_lies_near_the_start():
    assert read_dates(["15-Jan-62"], near=1960) == {"15-Jan-62": datetime(1962, 1, 15)}


@pytest.mark.parametrize(
    ("text", "hours"),
    [("0300", 3), ("930", 9.5), ("12:00 AM", 0), ("12:30 pm", 12.5), ("0", 0), ("0375", None), ("14", None)],
)
def test_times_of_day(text, hours):
    assert time_of_day(text) == (None if hours is None else timedelta(hours=hours))


@settings(derandomize=True, max_examples=300, deadline=timedelta(seconds=2))
@given(st.text("0129-/.:, +TZjanpm", max_size=70))
def test_no_text_crashes_the_reader(text):
    assert all(isinstance(moment, datetime) for moment in readings(text).values())
