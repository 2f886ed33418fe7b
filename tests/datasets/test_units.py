"""Units as the trades spell them, against the factors of NIST Special Publication 811."""

import re

import pytest

from meterwise.datasets import open_campaign, open_plant
from meterwise.datasets.unit_spellings import AMBIGUOUS, SPELLINGS
from meterwise.datasets.units import AmbiguousUnitError, UnitError, conversion
from meterwise.schemas import InputError
from meterwise.stages import reconcile
from support.campaigns import notes
from support.plants import campaign_of, splitter

BARREL, CUBIC_FOOT, PSI = 0.158987294928, 0.028316846592, 6894.757293168


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("MT/h", "kg/h", 1000),
        ("m3/15 min", "m^3/h", 4),
        ("kNm³/d", "Nm^3/h", 1000 / 24),
        ("MGD", "m3/d", 3785.411784),
        ("IMGD", "m3/d", 4546.09),
        ("AFD", "m3/d", 43560 * CUBIC_FOOT),
        ("GJ/h", "MW", 1 / 3.6),
        ("Gcal/h", "MW", 1.163),
        ("kcal/kg", "kJ/kg", 4.1868),
        ("kcal/(kg °C)", "kJ/kg/K", 4.1868),
        ("%", "ppm", 1e4),
        ("ppb", "ppm", 1e-3),
        ("bags/shift", "bags/shift", 1),
        *[
            (f"{thousand}m3/d", "m3/d", 1000)
            for thousand in ("10³ ", "10^3 ", "10**3*", "1e3 ", "e3", "1000 ", "1,000 ", "x1000 ")
        ],
        ("10⁶ Nm³/d", "Nm3/d", 1e6),
        ("10⁻³ m³/s", "L/s", 1),
        ("0.1 t", "kg", 100),
        ("kg/1000 m3", "g/m3", 1),
        *[(spelling, "t/h", 3.6) for spelling in ("kg*s-1", "kg s-1", "kg·s⁻¹", "kg.s^-1")],
        ("kg m-3", "g/L", 1),
        ("Tonnes per Day", "KG/HR", 1000 / 24),
        ("MMscfd", "scfm", 1e6 / 1440),
        ("MSCFD", "scf/d", 1000),
        ("Mscf", "MMscf", 1e-3),
        ("kbbl/d", "m3/d", 1000 * BARREL),
        ("psia", "kPa", PSI / 1000),
        ("psig", "bar(g)", PSI / 1e5),
        ("kg/h", "lb/hr", 1 / 0.45359237),
        ("delta_degF", "K", 5 / 9),
        ("Δ°C", "degF", 1.8),
        ("psid", "barg", PSI / 1e5),
    ],
)
def test_a_spelling_converts_by_its_factor(source, target, factor):
    assert conversion(source, target) == pytest.approx((factor, 0), rel=1e-9)


@pytest.mark.parametrize(
    ("source", "value", "target", "expected"),
    [("°F", 212, "K", 373.15), ("barg", 2, "bara", 3.01325), ("kPa(a)", 101.325, "psig", 0)],
)
def test_a_scale_with_another_zero_is_shifted(source, value, target, expected):
    factor, shift = conversion(source, target)
    assert factor * value + shift == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("source", "target"),
    [("Nm3/h", "m3/h"), ("Nm3", "Sm3"), ("scfm", "cfm"), ("m 3", "m"), ("10-3 m3", "L")],
)
def test_what_needs_site_knowledge_or_is_garbled_does_not_convert(source, target):
    with pytest.raises(UnitError):
        conversion(source, target)


@pytest.mark.parametrize(
    ("unit", "other", "meanings"),
    [
        ("ton/h", "t/h", "t/h or short_ton/h or long_ton/h"),
        ("Mbbl/d", "bpd", "kbbl/d or MMbbl/d"),
        ("km³/h", "m3/h", "1000 m3/h or cubic_km/h"),
        ("103m3/d", "m3/d", r"10\^3 m3/d or 103.0 m3/d"),
        ("bar", "psig", r"bar\(a\) or bar\(g\)"),
    ],
)
def test_an_ambiguous_spelling_is_refused_with_its_meanings(unit, other, meanings):
    spec = {"variables": {"a": {"unit": other}}, "sensors": {"A": {"measures": "a", "unit": unit}}}
    with pytest.raises(InputError, match=f"may mean {meanings}"):
        open_plant(spec)


def test_every_listed_spelling_converts_and_every_offered_meaning_is_plain():
    for spelling in (*SPELLINGS, *(plain for words in AMBIGUOUS.values() for plain in words)):
        assert conversion(f"{spelling}/h", f"{spelling}/min")[0] == pytest.approx(1 / 60)
    for spelling in AMBIGUOUS:
        with pytest.raises(AmbiguousUnitError):
            conversion(spelling, "kg")


@pytest.mark.parametrize(
    ("unit", "kelvins", "note"),
    [("degC", 283.15, "273.15 K.*delta_degC"), ("delta_degC", 10, "^$")],
)
def test_an_offset_is_stated_and_a_difference_has_none(unit, kelvins, note):
    sensors = {"TDI": {"measures": "dT", "unit": unit, "sd": 0.1}}
    plant = open_plant({"variables": {"dT": {"unit": "K"}}, "sensors": sensors})
    assert reconcile(plant, campaign_of(plant, [10]))["estimate"].item() == pytest.approx(kelvins)
    assert re.search(note, notes(plant))


def test_a_difference_may_be_added_to_a_temperature_but_joins_no_two_scales():
    variables = {"rise": {"unit": "delta_degC"}, "cold": {"unit": "degC"}, "hot": {"unit": "degC"}}
    spec = {"variables": variables, "equations": {"heater": "rise = hot - cold"}}
    assert open_plant(spec).sizes["balance"] == 1
    variables["hot"]["unit"] = "K"
    with pytest.raises(InputError, match="adds hot in K and cold in degC"):
        open_plant(spec)


@pytest.mark.parametrize(
    "table",
    [
        "time,A ({0})\n1,5",
        'time,"A, {0}"\n1,5',
        "time,A\n,{0}\n1,5",
        'time,"A, {0} (LGR S/N: 123)"\n1,5',
        "All flows in {0}\nElevation (ft): 30\ntime,A\n1,5",
        "# A: {0}\ntime,A,B\n1,5,5",
        "time,tag,value,Business Unit,EU\n1,A,5,North,{0}",
        "Units,{0}\nScan,60 s\ntime,A\n1,5",
        "time,A,A unit\n1,5,t/h\n2,6,{0}",
        "time,A,UOM\n1,5,{0}",
        "time,tag,value,unit\n1,A,5,{0}",
        "time,tag,Value [{0}]\n1,A,5",
        "time,tag,value\n,,{0}\n1,A,5",
    ],
)
def test_a_unit_is_checked_wherever_a_table_states_it(write, table):
    assert open_campaign(write("r.csv", table.format("t/hr")), splitter())["reading"][0, 0] == 5
    with pytest.raises(InputError, match="in kg/h, and the plant in t/h"):
        open_campaign(write("r.csv", table.format("kg/h")), splitter())


def test_a_unit_is_checked_when_column_holds_the_whole_heading(write):
    plant = splitter(A={"column": "Inlet (kg/s)"})
    with pytest.raises(InputError, match="in kg/s, and the plant in t/h"):
        open_campaign(write("r.csv", "Inlet (kg/s)\n5"), plant)


def test_the_plant_settles_a_file_s_ambiguous_unit_only_if_it_is_one_of_the_meanings(write):
    assert "taken to mean t/h" in notes(open_campaign(write("r.csv", "A (ton/h)\n5"), splitter()))
    with pytest.raises(InputError, match="may mean klb/h or MMlb/h"):
        open_campaign(write("r.csv", "A (Mlb/h)\n5"), splitter())


def test_of_a_tag_s_rows_in_several_units_those_in_the_sensor_s_are_read(write):
    rows = "time,tag,value,unit\n1,A,5,t/h\n1,A,70,kW\n1,A,9,kvar\n2,A,6,tph\n2,A,80,kW"
    campaign = open_campaign(write("r.csv", rows), splitter())
    assert campaign["reading"].sel(sensor="A").values.tolist() == [5, 6]
    assert "A in kW (2), A in kvar (1)" in notes(campaign)
