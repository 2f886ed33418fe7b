"""IAPWS-IF97 against its published check values, a second library, and differences."""

import numpy as np
import pytest
import seuif97
from hypothesis import assume, given
from hypothesis import strategies as st

from meterwise.stages.physics import steam

PRESSURES = st.floats(-3, 2).map(lambda power: 10**power) | st.floats(15, 40)
TEMPERATURES = st.floats(273.2, 1073.1) | st.floats(610, 720)
NAMES, PHASES = st.sampled_from(["h", "s", "rho"]), st.sampled_from(["liquid", "vapour"])


def at(name, phase, p, temperature):
    return np.ravel(steam.property_of(name, phase, np.array([p]), np.array([temperature])))


def line(p):
    return steam.saturation_temperature(np.array(p))[0]


# Tables 5, 15 and 33 of the Revised Release on the IAPWS Industrial Formulation 1997.
@pytest.mark.parametrize(
    ("phase", "p", "temperature", "volume", "h", "s", "heat_capacity"),
    [
        ("liquid", 3, 300, 0.100215168e-2, 115.331273, 0.392294792, 4.17301218),
        ("liquid", 80, 300, 0.971180894e-3, 184.142828, 0.368563852, 4.01008987),
        ("liquid", 3, 500, 0.120241800e-2, 975.542239, 2.58041912, 4.65580682),
        ("vapour", 0.0035, 300, 39.4913866, 2549.91145, 8.52238967, 1.91300162),
        ("vapour", 0.0035, 700, 92.3015898, 3335.68375, 10.1749996, 2.08141274),
        ("vapour", 30, 700, 0.542946619e-2, 2631.49474, 5.17540298, 10.3505092),
        ("liquid", 25.5837018, 650, 1 / 500, 1863.43019, 4.05427273, 13.8935717),
        ("vapour", 22.2930643, 650, 1 / 200, 2375.12401, 4.85438792, 44.6579342),
        ("vapour", 78.3095639, 750, 1 / 500, 2258.68845, 4.46971906, 6.34165359),
    ],
)
def test_the_check_values_hold(phase, p, temperature, volume, h, s, heat_capacity):
    found = [at(name, phase, p, temperature) for name in ("rho", "h", "s")]
    # Region 3's pressures are printed to nine digits, which near the critical point leaves seven.
    assert [1 / found[0][0], found[1][0], found[2][0], found[1][2]] == pytest.approx(
        [volume, h, s, heat_capacity], rel=2e-7 if temperature == 650 else 1e-8
    )


def test_the_check_values_of_the_saturation_line_hold():
    pressures = steam.saturation_pressure(np.array([300.0, 500, 600]))[0]
    assert pressures == pytest.approx([0.353658941e-2, 2.63889776, 12.3443146], rel=1e-8)
    assert line([0.1, 1, 10]) == pytest.approx([372.755919, 453.035632, 584.149488], rel=1e-8)


@given(PRESSURES, TEMPERATURES)
def test_a_second_library_agrees(p, temperature):
    # That library's region 3 is the backward equations, which are poor beside the critical point.
    assume(abs(temperature - line(p)) > 0.01 and not (21 < p < 23 and 643 < temperature < 652))
    phase = "liquid" if temperature < line(p) else "vapour"
    close = {"rel": 1e-4} if p > 16.5 and temperature >= 623.15 else {"rel": 1e-8, "abs": 1e-8}
    for name, code in (("rho", 2), ("h", 4), ("s", 5)):
        other = seuif97.pt(p, temperature - 273.15, code)
        assert at(name, phase, p, temperature)[0] == pytest.approx(other, **close)


@given(st.floats(0.001, 21))
def test_a_second_library_agrees_on_both_sides_of_the_line(p):
    for quality, phase in enumerate(("liquid", "vapour")):
        assert at("h", phase, p, line(p))[0] == pytest.approx(seuif97.px2h(p, quality), rel=1e-4)


@given(NAMES, st.floats(22.064, 100), TEMPERATURES)
def test_above_the_critical_pressure_the_phases_are_one(name, p, temperature):
    assert at(name, "liquid", p, temperature)[0] == at(name, "vapour", p, temperature)[0]


@pytest.mark.parametrize("name", ["h", "s", "rho"])
@pytest.mark.parametrize("phase", ["liquid", "vapour"])
def test_the_derivatives_are_exact_also_where_a_phase_is_continued(name, phase):
    random = np.random.default_rng(0)
    p = np.r_[10 ** random.uniform(-3, 2, 2000), random.uniform(16, 22, 2000)]
    temperature = np.r_[random.uniform(200, 1200, 2000), line(p[2000:]) + random.normal(0, 2, 2000)]
    _, *slopes = steam.property_of(name, phase, p, temperature)
    for slope, step in zip(slopes, ((1e-7 * p, 0), (0, 1e-5)), strict=True):
        high, low = (
            steam.property_of(name, phase, p + sign * step[0], temperature + sign * step[1])[0]
            for sign in (1, -1)
        )
        np.testing.assert_allclose(high - low, 2 * sum(step) * slope, rtol=1e-4, atol=2e-9)


@pytest.mark.parametrize("phase", ["liquid", "vapour"])
def test_enthalpy_never_jumps_to_the_other_phase(phase):
    p = np.r_[np.geomspace(0.001, 16, 40), np.linspace(16.1, 22.05, 120)][:, None]
    temperature = line(p) + np.linspace(-30, 30, 1201)
    h, _, slope = steam.property_of("h", phase, p + 0 * temperature, temperature)
    assert (slope > 0).all()
    # The regions meet to within 0.2 kJ/kg.
    assert (np.abs(np.diff(h)) < 0.05 * np.maximum(slope[:, 1:], slope[:, :-1]) * 3 + 0.2).all(
        where=p < 21.9
    )


@pytest.mark.parametrize(
    ("function", "arguments", "expected"),
    [
        ("h_liquid", (1, 453.0356), steam.SOUND),
        ("h_liquid", (1, 454), steam.PAST_THE_LINE),
        ("h_vapour", (1, 400), steam.WRONG_PHASE),
        ("h_vapour", (25, 400), steam.SOUND),
        ("rho_vapour", (1, 1100), steam.OUT_OF_RANGE),
        ("s_liquid", (-0.1, 300), steam.OUT_OF_RANGE),
        ("T_sat", (23,), steam.OUT_OF_RANGE),
        ("p_sat", (650,), steam.OUT_OF_RANGE),
    ],
)
def test_a_value_that_is_not_real_is_known_as_such(function, arguments, expected):
    assert steam.condition(function, *map(np.array, arguments)) == expected
