"""Tables as hydrogeologists keep them, on a transient MODFLOW model that starts on 1 March 2021."""

import datetime as dt
import re

import numpy as np
import pytest
from case.field_tables import CASE, PLAIN, assert_as_plain, workbook
from models.modflow import sites

pytestmark = pytest.mark.modflow

PLACES = ("A,3,3,6", "B 2,2,2,4")


def table(header, *rows):
    return f"name,layer,row,column,{header}\n" + "".join(
        f"{p},{row}\n" for p, row in zip(PLACES, rows, strict=True)
    )


def timed(header, first, second):
    return table(f"{header},value,std", f"{first},25.908,0.25", f"{second},27.432,0.5")


def valued(header, first, second):
    return table(f"time,{header}", f"215.125,{first}", f"405.5,{second}")


SAME = {
    "ISO": timed("date", "2021-10-02T03:00", "2022-04-10 12:00:00"),
    "dates under time": timed("Time", "2021-10-02 03:00", "2022-04-10 12:00"),
    "month names": timed("Sample Date", "2-Oct-21 3:00 AM", '"April 10, 2022 12:00"'),
    "order in the header": timed("Date (dd/mm/yyyy),Time", "02/10/2021,03:00", "10/04/2022,12:00"),
    "order in the case": (
        timed("date,time", "10/2/2021,0300", "4/10/2022,1200"),
        "data.date_order=month-first",
    ),
    "time of day without zeros": timed("Date,Time", "2021-10-02,300", "2022-04-10,1200"),
    "elapsed beside dates": timed("date,time", "2021-10-02,215.125", "2022-04-10,405.5"),
    "some rows dated": timed("date,time", "2021-10-02 03:00,", ",405.5"),
    "year, month and day": timed("Year,Month,Day,Time", "2021,10,2,3:00", "2022,4,10,12:00"),
    "time zones": (
        timed("date", "2021-10-02T05:00+02:00", "2022-04-10T12:00Z"),
        "model.start=2021-03-01T00:00:00Z",
    ),
    "totim": timed("totim,stress_period", "215.125,2", "405.5,2"),
    "days": timed("Day", "215.125", "405.5"),
    "hours": timed("elapsed_time_h", "5163", "9732"),
    "chosen": (
        timed("Zeit,Datum gebohrt", "215.125,1.1.1999", "405.5,2.1.1999"),
        "data.columns.time=zeit",
        'data.ignore=["Datum gebohrt"]',
    ),
    "field names": valued("Head [m AHD],Std dev (m)", "25.908,0.25", "27.432,0.5").replace(
        "name,", "Well ID,"
    ),
    "PEST's names": valued("OBSVAL,WEIGHT,obgnme", "25.908,4,h", "27.432,2,h").replace("name,", "obsnme,"),
    "feet and centimetres": valued("head_ft,sigma (cm)", "85,25", "90,50"),
    "a column of units": valued("Result,Units,SD", "2590.8,cm,25", "27.432,m,0.5"),
    "a row of units": valued("Level,error", "2590.8,25", "2743.2,50").replace(
        "Level,error\n", "Water level,error\n,,,,d,cm,cm\n"
    ),
    "a geological unit": valued("Head (m),std,unit", "25.908,0.25,Sand", "27.432,0.5,D"),
    "std before other errors": valued("value,std,error,weight", "25.908,0.25,7,1", "27.432,0.5,7,1"),
    "weights before data.std": (valued("value,weight", "25.908,4", "27.432,"), "data.std=0.5"),
    "gaps": PLAIN
    + "".join(f"C,9,9,9,9999,{gap},\n" for gap in ("NA", "#N/A", "", "-9999", "-999.0", "nan", "1e30", "-")),
    "weight 0": valued("value,weight", "25.908,4", "27.432,2") + "C,9,9,9,9999,dry,0.0E+00\n",
    "a gap in the first column": "value,std,layer,row,column,time,name\n"
    "25.908,.25,3,3,6,215.125,A\n#N/A,1,1,1,1,1,C\n27.432,.5,2,2,4,405.5,B 2\n",
    "a title": "Head and error, by well\n\n" + valued("head,error", "25.908,0.25", "27.432,0.5"),
    "hours of the day": timed("Year,Month,Day,Hour", "2021,10,2,3", "2022,4,10,12"),
    "hours and minutes": timed("Date,Hour,Minute", "2021-10-02,3.0,0", "2022-04-10,12.0,0"),
    "AM and PM apart": timed("Date,Time,AM/PM", "2021-10-02,3:00,AM", "2022-04-10,12:00,PM"),
    "a zone in the header": (
        timed('"Date Time, GMT-05:00"', "2021-10-01 22:00", "2022-04-10 07:00"),
        "model.start=2021-03-01T00:00:00Z",
    ),
    "durations": timed("Date,Elapsed", "2021-10-02,5163:00:00", "2022-04-10,405 days 12:00:00"),
    "a column of time units": timed("time,Time unit", "5163,h", "583920,min"),
    "a unit in a chosen time": (timed("t_h", "5163", "9732"), "data.columns.time=t_h"),
    "a unit that begins a chosen time": (
        timed("Minutes since start", "309780", "583920"),
        'data.columns.time="Minutes since start"',
    ),
    "units in chosen values and errors": (
        valued("WL_ft,accuracy_cm", "85,25", "90,50"),
        "data.columns.value=WL_ft",
        "data.columns.std=accuracy_cm",
    ),
    "a row of units under a chosen column": (
        valued("GWE,std", "85,0.25", "90,0.5").replace("GWE,std\n", "GWE,std\n,,,,,ft,m\n"),
        "data.columns.value=GWE",
    ),
    "a unit in the case": ("Levels in ft\n" + valued("head,std (m)", "85,0.25", "90,0.5"), "data.unit=ft"),
    "the model's unit in the title": "Levels (m)\n" + valued("head,std", "25.908,0.25", "27.432,0.5"),
    "UOM": valued("value,std,UOM", "2590.8,25,cm", "27.432,0.5,m \u00fc. NN"),
    "a comment that reads like a header": "# well, time, head, error\n" + PLAIN,
    "long names above the short": "Well,Model layer,I,J,Elapsed,Head (m),Error (m)\n" + PLAIN,
    "formations that are left out": (
        valued("value,std,unit", "25.908,0.25,Km", "27.432,0.5,Fm"),
        'data.ignore=["unit"]',
    ),
    "the unit of the well's depth": valued("head_m,std,depth,unit", "25.908,0.25,9,ft", "27.432,0.5,9,ft"),
    "details of the well": (
        timed("Date,Year drilled,GPS accuracy", "2021-10-02 03:00,1999,3", "2022-04-10 12:00,2001,5").replace(
            ",std", ",sd"
        ),
    ),
    "unchecked and revised levels": valued("value,std,Qualifier", "25.908,0.25,U", "27.432,0.5,R"),
    "the time of day beside the elapsed": timed(
        "Date,Time,Elapsed (h)", "2021-10-02,3:00,5163", "2022-04-10,12:00,9732"
    ),
    "hours and minutes elapsed": timed("Elapsed (hh:mm)", "5163:00", "9732:00"),
    "U for unchecked": valued("head,std,Flag", "25.908,0.25,U", "27.432,0.5,G"),
    "a type of well": valued("value,std,type", "25.908,0.25,pumping", "27.432,0.5,monitoring"),
    "chosen rows": (
        valued("value,std,Parameter", "25.908,0.25,Water level", "27.432,0.5,water level")
        + "A,3,3,6,9,12,1,Temperature\n",
        'data.select.Parameter="Water level"',
    ),
    "words for gaps": (
        PLAIN + "".join(f"C,9,9,9,9999,{gap},\n" for gap in ("Dry", "NM", "<NA>", "#VALUE!", "-9999")),
        'data.missing=["dry"]',
    ),
    "spaces within dates": "name layer row column date head std\n"
    "A 3 3 6 2021-10-02 03:00 25.908 0.25\nB 2 2 4 2022-04-10 12:00 27.432 0.5\n",
    "blanks that the wells fill": (
        "name,layer,time,head,std\nA,,215.125,25.908,0.25\nB 2,2,405.5,27.432,0.5\n",
        "data.wells=wells.csv",
    ),
    "wells": (
        "bore;time;head;std\nA;215,125;25,908;0,25\nB 2;405,5;27,432;0,5\nD;1;NA;1\n",
        "data.wells=wells.csv",
    ),
}
REFUSED = {
    'could be 2 October 2021 .* or 10 February 2021 .*data.date_order = "day-first"': timed(
        "date", "2/10/2021", "10/4/2022"
    ),
    r"line 3: the date '2022-13-10' is not a date": timed("date", "2021-10-02", "2022-13-10"),
    "line 3: date is missing": timed("date", "2021-10-02", ""),
    "line 2: time -59 is outside the run.*Dates count from 2021-03-01": timed(
        "date", "2021-01-01", "2022-04-10"
    ),
    "several time zones": timed("date", "2021-10-02T05:00+02:00", "2022-04-10T12:00Z"),
    "'time', as the time since the model's start, does not agree": timed(
        "date,time", "2021-10-02,3", "2022-04-10,12"
    ),
    "'elapsed', as the time .* does not agree with the column 'period'": timed(
        "period,elapsed", "2,15", "2,405"
    ),
    "'kper' looks like a time": timed("kper", "1", "1"),
    "'Fecha' looks like a time": timed("Fecha", "2021-10-02", "2022-04-10"),
    "'days' looks like a time": timed("days,totim", "1,2", "3,4"),
    "'year' does not give a time by itself": timed("year", "2021", "2022"),
    "line 2: there is no stress period 0": timed("stress period", "0", "1"),
    "'time \\(months\\)' is in months, but": timed("time (months)", "7", "13"),
    "line 2: the value is a depth below the ground": valued("head (m bgl),std", "4,1", "3,1"),
    "the value is in mg/l, but mg/l cannot be converted to m": valued("head (mg/L),std", "4,1", "3,1"),
    "line 3: the value is a depth": valued("value,unit,std", "4,m,1", "3,mbgl,1"),
    "line 2: the value is in Km, but .*data.ignore": valued("value,std,unit", "4,1,Km", "3,1,Fm"),
    "'unit' looks like a column of units": valued("value,std,depth,unit", "4,1,9,ft", "3,1,9,ft"),
    "does not agree with the column 'date'": timed("date,time", "2020-01-01,215", "2020-01-31,245"),
    "'lev_tm' looks like a time": timed("date,lev_tm", "2021-10-02,03:00", "2022-04-10,12:00"),
    "the std is in %, but": valued("value,error (%)", "4,1", "3,1"),
    "line 3: the unit is ft, but the header says m": valued("head (m),unit,std", "4,m,1", "3,ft,1"),
    "'variance' looks like an error": (valued("value,variance", "4,1", "3,1"), "data.std=1"),
    "'sd' looks like an error": (valued("value,sd,error", "4,1,1", "3,1,1"), "data.std=1"),
    "line 2: std is 0": valued("value,std", "4,0", "3,1"),
    "line 3: weight is -1": valued("value,weight", "4,1", "3,-1"),
    "line 2: std is missing": valued("value,std", "4,NA", "3,1"),
    "line 2: value 'ND' needs its detection limit": valued("value,std", "ND,1", "3,1"),
    "line 2: value 'dry' is not a number": valued("value,std", "dry,1", "3,1"),
    "no column 'value'.*data.columns": valued("head,drawdown,std", "4,1,1", "3,1,1"),
    "line 4: the whole row is in one cell": PLAIN + "C;3;3;6;300;26.5;0.25\n",
    "'variance' holds variances": (valued("value,variance", "4,1", "3,1"), "data.columns.std=variance"),
    "line 2: the std is in %": (valued("value,Error %", "4,1", "3,1"), 'data.columns.std="Error %"'),
    "'IREFSP' looks like a time": timed("IREFSP,TOFFSET", "2,15", "2,205"),
    "'01:30:00' could be a time of day": timed("Time", "01:30:00", "02:00:00"),
    "the title has ft and the model has m.*data.unit": "UNIT: ft\n" + valued("head,std", "85,1", "90,1"),
    "line 3: 'Depth to water' is not a head.*data.select": valued(
        "value,std,type", "26,1,head", "3,1,Depth to water"
    ),
    "no row has 'nitrate' under 'name'. Some have 'A', 'B 2'": (PLAIN, "data.select.name=Nitrate"),
    "'error' looks like an error": (valued("value,simulated,error", "4,5,1", "3,4,1"), "data.std=1"),
    "the time zone EST is not known": (
        timed("Date (EST)", "2021-10-02", "2022-04-10"),
        "model.start=2021-03-01T00:00:00Z",
    ),
    "'A flag' seems to belong to one well": ("time,A,A flag,B 2\n1,5,U,6\n", "data.wells=wells.csv"),
    "every row has no value": valued("value,std", "NA,1", ",1"),
    "data.ignore names the column 'x'": (PLAIN, 'data.ignore=["x"]'),
    "line 2: there is no well 'AA' in wells.csv. Did you mean 'A'": (
        "name,value,std\nAA,1,1\n",
        "data.wells=wells.csv",
    ),
    "could be 3 April 2021 .* year first": (PLAIN, "model.start=3/4/2021"),
}


def given(site, form):
    content, *overrides = (form,) if isinstance(form, str) else form
    site.write("t.csv", content)
    return overrides


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_bits(field, form, caplog):
    assert_as_plain(field.load(*given(field, SAME[form])))
    assert not caplog.text


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_unclear_is_refused(field, message):
    assert re.search(message, field.refusal(*given(field, REFUSED[message])))


def test_what_is_left_out_is_counted_and_named_once(field):
    rows = valued("value,weight,Remark,Logger,Empty", "25.908,4,a,1,", "27.432,2,b,2,")
    field.write("t.csv", rows + "C,1,1,1,1,NA,1,,,\nC,1,1,1,1,-9999,1,,,\nC,1,1,1,1,5,0,,,\n")
    assert field.load().notes == (
        "Left out 2 rows of t.csv without a value: lines 4, 5.",
        "Left out 1 row of t.csv of weight 0: line 6.",
        "The std is 1 / weight in 2 rows.",
        "Columns of t.csv that are not used: 'Remark', 'Logger'.",
    )
    assert len(field.load("data.missing=[]").observations.values) == 3


def test_times_that_cannot_count_from_the_start_are_times_of_day(field):
    field.write("t.csv", timed("date,time", "2021-10-02,930", "2021-10-02,1015"))
    assert field.load().model.placement.times == pytest.approx([215 + 9.5 / 24, 215 + 10.25 / 24])


def test_a_table_without_times_warns_of_a_column_that_may_hold_them(field, caplog):
    field.write("t.csv", timed("dagen", "215", "405"))
    assert np.isinf(field.load("data.ignore=['dagen']").model.placement.times).all() and not caplog.text
    field.load()
    assert "compared with the end of the run. If the column 'dagen' gives the time" in caplog.text


@pytest.mark.parametrize(
    ("header", "first", "second", "message"),
    [
        ("time,date", "100,2021-04-01", "200,2021-07-15", "the table has dates, but the model has no start"),
        ("time,date", "100,2021-04-01", "200,2021-04-01", "could be the time of day"),
        ("time,type", "100,recharge", "200,discharge", "'discharge' is not a head"),
        ("time,parameter", "100,TCE", "200,TCE", "'TCE' would be taken for a head"),
        ("time,contaminant", "100,TCE", "200,TCE", "a concentration in the data needs it"),
    ],
)
def test_a_probable_misreading_is_refused_in_the_simplest_table_too(field, header, first, second, message):
    field.edit("start = 2021-03-01", "")
    field.write("t.csv", timed(header, first, second))
    assert message in field.refusal()


def test_minus_999_among_values_of_that_size_is_a_value(field):
    field.write("t.csv", valued("value,std", "-999,1", "-870,1") + "C,1,1,1,1,-9999,1\n")
    assert field.load().observations.values.tolist() == [-999, -870]


def test_a_column_for_each_well(field):
    field.write("t.csv", "Date,A (ft),b 2,Rain\n2021-10-02 03:00,85,,1\n2022-04-10 12:00,NA,27.432,0\n")
    field.write("wells.csv", "ID,LOCID,layer,row,column,std (m)\n1,A,3,3,6,0.25\n2,B 2,2,2,4,0.5\n")
    case = field.load("data.wells=wells.csv", "data.columns.name=LOCID")
    assert case.observations.names == ("A", "b 2") and "t.csv that are not used: 'Rain'" in case.notes[-1]
    assert_as_plain(case)


def test_what_the_wells_say_of_names_kinds_errors_and_units(field):
    field.write("t.csv", "Well,time,value,weight\n1,215,0.4,10\n2,405,27,\n")
    wells = "Name,ID,layer,row,column,type,{}\nNorth,1,3,3,6,drawdown,{}\nSouth,2,2,2,4,head,{}\n".format
    field.write("wells.csv", wells("std", 1, 2))
    case = field.load("data.wells=wells.csv")
    assert case.model.placement.kinds == ("drawdown", "head") and case.observations.stds.tolist() == [0.1, 2]
    field.write("t.csv", "Well,time,value\n1,215,0.4\n")
    field.write("wells.csv", wells("Accuracy", 1, 2))
    assert "wells.csv, line 1: the column 'Accuracy' looks like" in field.refusal("data.wells=wells.csv")
    field.write("wells.csv", wells("Units", "ft", "ft"))
    assert "but wells.csv has ft and the model has m" in field.refusal("data.wells=wells.csv", "data.std=1")


def test_dates_that_a_spreadsheet_has_half_converted_are_refused(field):
    def written(first):
        rows = [["Well", "Date", "Head"], ["A", first, 26], ["A", "15/03/2022", 26]]
        workbook(field.folder / "t.xlsx", Heads=rows)
        return "data.file=t.xlsx", "data.wells=wells.csv", "data.std=1"

    assert "probably swapped their day and month" in field.refusal(*written(dt.date(2022, 2, 3)))
    assert field.load(*written(dt.date(2022, 3, 14))).model.placement.times.tolist() == [378, 379]


def test_stress_periods_and_steps(field):
    field.write("t.csv", timed("Stress Period,Time Step", "1,", "2,1"))
    assert field.load().model.placement.times == pytest.approx([200, 200 + 600 / 8.125])


def test_the_name_of_the_value_says_its_kind(field):
    field.write("t.csv", valued("Drawdown (cm),std", "50,1", "20,1"))
    case = field.load("model.drawdown_from=200")
    assert case.model.placement.kinds == ("drawdown",) * 2 and case.observations.values.tolist() == [0.5, 0.2]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("3/1/2021", "the model's own start '3/1/2021' could be"),
        ("1-1-1970", "the model has no start date. Give the date of model time 0"),
        ("2021-03-01 00:00:00", None),
        ("usgs.model.reference", None),
        ("START_DATE_TIME", None),
    ],
)
def test_the_start_comes_from_the_model(site, start, message):
    text, folder = CASE.replace("{folder}", "model").replace("start = 2021-03-01", ""), site.folder / "model"
    if start == "START_DATE_TIME":
        sites.six(folder)
        sites.change(folder / "sim.tdis", "END options", f"{start} 2021-03-01T00:00:00\nEND options")
        text = text.replace("m.nam", "mfsim.nam")
    elif start == "usgs.model.reference":
        sites.classic(folder)
        (folder / start).write_text("xul 0\nstart_date 2/28/2021\nstart_time 24:00:00\n")
    else:
        sites.classic(folder)
        sites.change(folder / "m.nam", "1-1-1970", start)
    site.write("case.toml", text)
    site.write("t.csv", SAME["ISO"])
    if message:
        assert message in site.refusal()
    assert_as_plain(site.load(*["model.start=2021-03-01"] * bool(message)))


def test_units_that_the_model_does_not_state_are_asked_for(site):
    sites.classic(site.folder / "model", transport={})
    dis = site.folder / "model/m.dis"
    sites.change(dis, "         2         4         2\n", "         2         0         0\n")
    site.write("case.toml", CASE.replace("{folder}", "model") + 'transport = "t.nam"\n')
    site.write("t.csv", timed("date", "2021-10-02T03:00", "2022-04-10T12:00").replace("value", "head (m)"))
    assert "Set model.units.time" in site.refusal()
    assert "State it in model.units.length" in site.refusal("model.units.time=days")
    assert_as_plain(site.load("model.units.time=days", "model.units.length=m"))
    site.write("t.csv", valued("Conc (\u00b5g/L),std", "<500,100", "2500,100"))
    assert "State it in model.units.concentration" in site.refusal()
    seen = site.load("model.units.concentration=mg/L").observations
    assert (seen.values.tolist(), seen.stds.tolist(), seen.censoring.tolist()) == (
        [0.5, 2.5],
        [0.1, 0.1],
        [-1, 0],
    )


def test_dates_correlate_errors_in_the_models_time(field):
    field.write("t.csv", "layer,row,column,date,value,std\n3,3,6,2021-10-02,26,1\n3,3,6,2021-10-12,26,1\n")
    noise = field.load("data.correlation.time=10").noise
    assert noise.residuals(np.array([[27.0, 26 + np.exp(-1)]]))[0] == pytest.approx([1, 0])
