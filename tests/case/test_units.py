import pytest

from postrisk_mpi.formats import units
from postrisk_mpi.formats.tables import headers

CUBIC_FOOT = 0.3048**3
GALLON = 231 * 0.0254**3
IN_CUBIC_METRES_A_DAY = {
    "cfs; CFS; ft3/s; ft^3/sec; ft³/s; cu ft/s; cubic feet per second; cusecs": CUBIC_FOOT * 86_400,
    "cumecs; m³/s; m3 s-1; m3.s-1; m3s; cubic metres per second": 86_400,
    "gpm; gal/min; gallons per minute": GALLON * 1440,
    "mgd; Mgal/d; million gallons per day": GALLON * 1e6,
    "igpm": 0.00454609 * 1440,
    "L/s; l/sec; lps; litres per second": 86.4,
    "ML/d; Ml/day; MLD; megalitres/day": 1000,
    "acre-ft/d; ac-ft/day; acre-feet per day; AF/d": 43_560 * CUBIC_FOOT,
    "GL/yr; Mm3/a; hm3/year": 1e6 / 365.25,
    "kL/d; m3/day": 1,
}


@pytest.mark.parametrize("spellings", IN_CUBIC_METRES_A_DAY)
def test_flows(spellings):
    for unit in spellings.split("; "):
        assert units.is_unit(unit), unit
        assert units.factor(unit, "m3/d") == pytest.approx(IN_CUBIC_METRES_A_DAY[spellings], rel=1e-12), unit


@pytest.mark.parametrize(
    ("unit", "metres", "datum"),
    [
        ("ft NAVD88", 0.3048, "NAVD88"),
        ("feet above NGVD 1929", 0.3048, "NGVD29"),
        ("m AOD", 1, "AOD"),
        ("mAHD", 1, "AHD"),
        ("mMSL", 1, "MSL"),
        ("m a.s.l.", 1, "MSL"),
        ("m ü. NHN", 1, "NHN"),
        ("mm NAP", 0.001, "NAP"),
        ("cm t.o.v. NAP", 0.01, "NAP"),
        ("mm", 0.001, ""),
    ],
)
def test_heights(unit, metres, datum):
    assert float(units.factor(unit, "m")) == metres and units.split_datum(unit)[1] == datum


@pytest.mark.parametrize("unit", ["ft bgs", "mbgl", "ft below land surface", "m BTOC", "m -mv", "m u. GOK"])
def test_a_depth_is_no_height(unit):
    assert units.split_datum(unit)[1] == units.DEPTH and units.ratio(unit, "m") is None


@pytest.mark.parametrize(("unit", "target"), [("ML/h", "m3/d"), ("af/month", "m3/d"), ("MSL", "m")])
def test_what_has_no_one_size_is_refused(unit, target):
    with pytest.raises(ValueError, match="not understood"):
        units.factor(unit, target)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Q_cfs", "cfs"),
        ("flow_m3_s", "m3/s"),
        ("Q (L/s) mean", "L/s"),
        ("Level mAOD", "m"),
        ("Level in W1", ""),
    ],
)
def test_a_unit_is_found_anywhere_in_a_chosen_header(header, unit):
    assert units.spelt(headers.unit_in(header, "value")) == units.spelt(unit)
