"""Invented readings in the layouts of agencies and loggers. Well A has 85 ft and 90 ft at two times."""

import json
import re

import pytest
import support

from postrisk_mpi.case.load import load_case

pytestmark = pytest.mark.modflow

WELL = "data.well=A"
NWIS = 'data.columns={value="sl_lev_va", date="lev_dt", clock="lev_tm"}', "data.unit=ft"
RDB = (
    "# lev_va     in feet below land surface\n" * 300
    + "agency_cd\tsite_no\tlev_dt\tlev_tm\tlev_tz_cd\tlev_va\tsl_lev_va\tsl_datum_cd\tlev_dt_acy_cd\n"
    + "5s\t15s\t10d\t5d\t5s\t12s\t12s\t10s\t1s\n"
)
OCTOBER, APRIL = "USGS\tA\t2021-10-02\t03:00\tUTC\t", "USGS\tA\t2022-04-10\t12:00\tUTC\t"
NAVD = f"{OCTOBER}\t85.00\tNAVD88\tm\n{APRIL}\t90.00\tNAVD88\tm\n"
NGVD = f"{OCTOBER}\t86.10\tNGVD29\tm\n{APRIL}\t91.10\tNGVD29\tm\n"
WATER_DATA = (
    "id,time_series_id,monitoring_location_id,parameter_code,time,time_of_day,value,unit_of_measure,"
    "vertical_datum,last_modified\n"
)
DEPTHS = "1,7,A,72019,2021-10-02,03:00:00+00:00,15,ft,,2024-05-06 07:08:09\n"
HEIGHTS = (
    "2,8,A,62611,2021-10-02,03:00:00+00:00,85,ft,NAVD88,2024-05-06 07:08:09\n"
    "3,8,A,62611,2022-04-10,12:00:00+00:00,90,ft,NAVD88,2024-05-06 07:08:09\n"
)


def series(header, first, second, below=""):
    return f"Well,Date,{header}\n{below}A,2021-10-02 03:00,{first}\nA,2022-04-10 12:00,{second}\n"


def chosen(header, first, second):
    return series(f'"{header}"', first, second), f'data.columns.value="{header}"'


READ = {
    "NWIS": (RDB + NAVD, *NWIS),
    "NWIS twice in one file": (RDB + NAVD + RDB + NAVD, *NWIS),
    "NWIS with the datum named": (RDB + NGVD + NAVD, *NWIS, 'data.datum="NAVD 1988"'),
    "NWIS with the datum selected": (RDB + NGVD + NAVD, *NWIS, "data.select.sl_datum_cd=NAVD88"),
    "NWIS in local time": (
        "site_no\tdatetime\ttz_cd\t1234_62611\t1234_62611_cd\n15s\t20d\t6s\t14n\t10s\n"
        "A\t2021-10-01 23:00\tEDT\t85\tA\nA\t2022-04-10 07:00\tEST\t90\tP\n",
        'data.columns.value="1234_62611"',
        "data.unit=ft",
        "model.start=2021-03-01T00:00:00Z",
    ),
    "Water Data": (WATER_DATA + DEPTHS + HEIGHTS,),
    "Water Quality Portal": (
        "ActivityStartDate,ActivityStartTime/Time,ActivityStartTime/TimeZoneCode,ActivityEndDate,"
        "ActivityDepthHeightMeasure/MeasureUnitCode,MonitoringLocationIdentifier,CharacteristicName,"
        "ResultMeasureValue,ResultMeasure/MeasureUnitCode,AnalysisStartDate\n"
        "2021-10-02,03:00:00,EST,,m,A,Water level,85,ft,2023-01-01\n"
        "2022-04-10,12:00:00,EST,,m,A,Water level,90,ft,2023-01-01\n",
    ),
    "TOA5": (
        '"TOA5","North","CR300","77","CR300.Std.10","CPU:well.CR300","4711","Hourly"\n'
        '"TIMESTAMP","RECORD","Batt_Min","Lvl_Avg"\n"TS","RN","Volts","feet"\n"","","Min","Avg"\n'
        '"2021-10-02 03:00:00",0,12.9,85\n"2021-10-02 04:00:00",1,12.9,"NAN"\n'
        '"2022-04-10 12:00:00",2,13,90\n',
        "data.columns.value=Lvl_Avg",
        WELL,
    ),
    "Solinst": (
        "Serial_number:\n77\nLocation:\nNorth\nLEVEL\nUNIT: ft\nOffset: 0.000000 ft\nTEMPERATURE\nUNIT: °C\n"
        "Date,Time,ms,LEVEL,TEMPERATURE\n2021/10/02,03:00:00 am,0,85,9.1\n2022/04/10,12:00:00 pm,0,90,9.2\n",
        "data.columns.value=LEVEL",
        "data.unit=ft",
        WELL,
    ),
    "Diver": (
        "Data file for DataLogger.\n[Channel 1]\n  Range =1750,0 cm\n\nDate/time;Water level[cm];Temp[°C]\n"
        "2021/10/02 03:00:00;2590,8;9,1\n2022/04/10 12:00:00;2743,2;9,2\n"
        "END OF DATA FILE OF DATALOGGER FOR WINDOWS\n",
        WELL,
    ),
    "In-Situ": (
        '"Location Name = North"\n\n"Date Time","Pressure (psi) (770077)","Elevation (ft) (770077)"\n'
        '"2021-10-02 03:00:00","4.1","85"\n"2022-04-10 12:00:00","6.3","90"\n',
        "data.columns.value=Elevation",
        WELL,
    ),
    "HOBO": (
        '"Plot Title: North"\n"#","Date Time, GMT+00:00","Water Level, feet (LGR S/N: 770077)"\n'
        "1,10/02/21 03:00:00 AM,85\n2,04/10/22 12:00:00 PM,90\n3,04/13/22 12:00:00 PM,\n",
        WELL,
    ),
    "Environment Agency": (
        "measure,dateTime,date,value,quality\nx-mAOD,2021-10-02T03:00:00,2021-10-02,25.908,Good\n"
        "x-mAOD,2022-04-10T12:00:00,2022-04-10,27.432,Good\n",
        "data.columns.date=dateTime",
        'data.ignore=["date"]',
        WELL,
    ),
    "a line of units with a datum": (series("Head", 85, 90, below=",,ft (NAVD 88)\n"),),
    "a line of units as a comment": (series("Head", 85, 90, below="# -,-,ft\n"),),
    "a line of units under the wells": ("Date,A\n,ft amsl\n2021-10-02 03:00,85\n2022-04-10 12:00,90\n",),
    "one datum in two spellings": (series("Value,Units", "25.908,mAOD", "2743.2,cm above Ordnance Datum"),),
    "two names of the datum": (
        series("Value,Units", "25.908,mAHD", "27.432,masl"),
        'data.datum=["AHD","MSL"]',
    ),
    "a column of units in Dutch": (series("Value,Eenheid", "2590.8,cm+NAP", "27.432,m NAP"),),
    "a datum in the name": (series("head_ft_NAVD88", 85, 90),),
    "a unit within a chosen name": chosen("Lvl_ft_Avg", 85, 90),
    "a Dutch header": chosen("Stand (cm t.o.v. NAP)", 2590.8, 2743.2),
    "a horizontal datum": (series("Head (ft),Datum", "85,NAD27", "90,NAD83"),),
    "a copy in another form": (series("Head (ft),Agency", "85,x", "90,x") + "a,2 Oct 2021 3:00,85.0,y\n",),
}
REFUSED = {
    "line 305: the vertical datum is NAVD88, but in t.csv, line 303 it is NGVD29.*data.datum": (
        RDB + NGVD + NAVD.replace("2021-10-02", "2021-10-03").replace("2022-04-10", "2022-04-11"),
        *NWIS,
    ),
    "line 4: the vertical datum is SITE, but in t.csv, line 2 it is AHD": (
        series("Head,Vertical datum", "26,AHD", "27,AHD") + "A,2021-10-02 03:00,99,Site\n",
    ),
    "the vertical datum is DVR90": (series("Value,Unit", "26,m (AHD)", "27,m DVR90"),),
    "no row has the datum in data.datum. They have NAVD88": (RDB + NAVD, *NWIS, "data.datum=NGVD29"),
    "line 2: the value is a depth": (WATER_DATA + DEPTHS,),
    "line 3: the value is a depth": (series("Head", 4, 5, below=",,ft below land surface\n"),),
    "the value is a depth below": chosen("Depth to Water (ft) (770077)", 4, 5),
    "the value is a depth below the": chosen("Stand (cm t.o.v. MV)", 400, 500),
    "the value is a depth below the ground": chosen("1234_72019", 4, 5),
    "the value is a depth below the ground or": (series("Value,Reference", "4,TOC", "5,TOC"),),
    "line 4: this has .* of t.csv, line 2, but differs in 'Head', 'Source'.*data.select.*data.replicates": (
        series("Head,Source", "26,old", "27,old") + "A,2021-10-02 03:00,26.3,new\n",
    ),
    "differs in 'Value', 'Unit'": (series("Value,Unit", "85,ft", "90,ft") + "A,2021-10-02 03:00,25.9,m\n",),
    "line 3: the value is in fathoms, but that is not understood": (
        series("Value,Unit", "1,m", "2,fathoms"),
    ),
    "line 2: the value is in cfs, but cfs cannot be converted to m": (
        series("Value,Unit", "1,cfs", "2,cfs"),
    ),
    "another row has ft and the model has m": (series("Value,Unit", "85,ft", "90,"),),
    "'Maat' looks like a column of units": (series("Value,Maat", "2590,cm", "2743,cm"),),
    "'Head \\(m\\)' is in m, but the line below says ft": (series("Head (m)", 85, 90, below=",,ft\n"),),
    "the value is in m h2o, but": (series("Head", 3, 4, below=",,m H2O\n"),),
    "the title has feet and the model has m": ("# Level above NAVD 1988, feet\n" + series("Head", 85, 90),),
    "the title has kPa and the model has m": ("UNIT: kPa\n" + series("Head", 85, 90),),
    'no column .name.*data.well = "MW1"': ("Date,Head\n2021-10-02,26\n",),
    "the column 'Well' has several names": (series("Head", 1, 2) + "C,2021-10-02,3\n", WELL),
    "'Head' could be 'Head \\(m\\)' or 'Head \\(ft\\)'": (
        series("Head (m),Head (ft)", "1,3", "2,6"),
        "data.columns.value=Head",
    ),
}


def keys_for(field, content, *overrides):
    field.write("t.csv", content)
    return "data.wells=wells.csv", "data.std=0.1", *overrides


def assert_well_a(case):
    assert case.observations.values.tolist() == [25.908, 27.432]
    assert case.model.placement.times.tolist() == [215.125, 405.5]
    assert case.model.placement.cells.tolist() == [[3, 3, 6]] * 2


@pytest.mark.parametrize("form", READ)
def test_every_export_gives_the_same_rows(field, form, caplog):
    assert_well_a(field.load(*keys_for(field, *READ[form])))
    assert not caplog.text


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_misread_is_refused(field, message):
    assert re.search(message, field.refusal(*keys_for(field, *REFUSED[message])))


def test_readings_in_both_american_datums_count_once(field, caplog):
    keys = keys_for(field, RDB + NGVD + NAVD, *NWIS)
    case = field.load(*keys)
    assert_well_a(case)
    assert 'set data.datum = "NGVD29"' in caplog.text and "repeated rows" in case.corrections
    older = field.load(*keys, "data.datum=NGVD29").observations
    assert older.values == pytest.approx([86.1 * 0.3048, 91.1 * 0.3048])


def test_the_wells_may_state_the_datums(field):
    field.write("wells.csv", "Well,Layer,Row,Column,Datum\nA,3,3,6,NAVD88\nC,1,2,2,NGVD29\n")
    keys = keys_for(field, series("Head", 26, 27) + "C,2021-10-02,28\n")
    assert "line 4: the vertical datum is NGVD29" in field.refusal(*keys)


def test_replicates_all_count_where_the_case_says_so(field):
    content = series("Head", 26, 27) + "A,2021-10-02 03:00,26.1\nA,2021-10-02 03:00,26\n"
    case = field.load(*keys_for(field, content, "data.replicates=true"))
    assert case.observations.values.tolist() == [26, 27, 26.1, 26]


def test_every_repeated_row_is_predicted_where_no_values_are_needed(field):
    content = series("Head", 0, 0) + "A,2021-10-02 03:00,0\nA,2021-10-02 03:00,1\n"
    assert len(field.load(*keys_for(field, content), needs_values=False).observations.names) == 4


def test_errors_take_their_units_from_a_line_or_a_column(field):
    in_line = field.load(*keys_for(field, series("Head,SD", "26,5", "27,10", below=",,,cm\n")))
    in_column = field.load(*keys_for(field, series("Head,SD,SD unit", "26,5,cm", "27,0.1,m")))
    assert in_line.observations.stds.tolist() == in_column.observations.stds.tolist() == [0.05, 0.1]
    assert "a line of units" in in_line.corrections


@pytest.mark.parametrize("name", ["nwis-rdb", "two-datums", "unit-with-datum"])
def test_the_shared_exports_give_their_rows(name):
    folder = support.shared(f"faults/inputs/table-{name}")
    case = load_case(folder / "case.toml")
    case.close()
    times, values = zip(
        *json.loads((folder / "expected.json").read_text())["time_and_value_in_metres"], strict=True
    )
    assert case.model.placement.times == pytest.approx(times)
    assert case.observations.values == pytest.approx(values)


@pytest.mark.parametrize(
    ("name", "first", "last"),
    [("cfs", 160.7 * 0.3048, 0.57 * 0.3048**3 * 86_400), ("gauge-without-well", 13.28, 15.5 * 86_400)],
)
def test_the_shared_gauges_are_flows_in_the_models_units(name, first, last):
    case = load_case(support.shared(f"faults/inputs/table-{name}/case.toml"))
    case.close()
    assert case.observations.values[[0, -1]] == pytest.approx([first, last])
    assert case.model.placement.kinds[-1] == "outflow"
