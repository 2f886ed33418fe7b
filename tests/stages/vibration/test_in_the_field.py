"""modes and monitor with no model, under what happens to real records."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import resample_poly

from meterwise.datasets import open_records, open_structure, simulate_records
from meterwise.schemas.results.vibration import CHANNEL_STATES
from meterwise.stages import modes, monitor
from support.frames import Frame
from support.plants import SHARED, case, needs_shared

VIBRATION, SECONDS = SHARED / "data" / "vibration", 150
WEAKER = np.array([1, 1, 0.95, 1, 1])


def healthy_and(frame, later):
    healthy = frame.records([frame.record() for _ in range(10)])
    return monitor(healthy, frame.records(later), record_length=SECONDS)


def test_modes_are_found_in_fast_records_with_an_honest_sd_and_a_tone_is_no_mode():
    errors = []
    for seed in range(6):
        frame = Frame(seed, rate=400)
        found, natural = modes(frame.records([frame.record(400, tone=12.3)])), frame.modes()[0]
        np.testing.assert_allclose(found["frequency"], natural, rtol=0.02)
        assert found["tone_frequency"].values == pytest.approx([12.3], abs=0.01)
        errors.append((found["frequency"] - natural) / found["frequency_sd"])
        errors.append((found["damping_ratio"] - frame.damping) / found["damping_sd"])
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_modes_that_span_decades_are_found_in_several_bands_and_options_narrow_the_search():
    natural, lines = (
        np.array([0.21, 0.6, 4.0, 27.0, 61.0]),
        np.fft.rfftfreq(400_000, 1 / 200)[:, None],
    )
    random, frame = np.random.default_rng(0), Frame(0, rate=200)
    response = natural**1.5 / (natural**2 - lines**2 + 0.03j * natural * lines)
    motion = np.fft.irfft(np.fft.rfft(random.normal(size=(400_000, 5)), axis=0) * response, axis=0)
    records = frame.records([motion @ random.normal(size=(5, 5))])
    np.testing.assert_allclose(modes(records)["frequency"], natural, rtol=0.01)
    part = modes(records, lowest=1, highest=30, channels=["B", "D"], start=100, stop=900)
    np.testing.assert_allclose(part["frequency"], natural[2:4], rtol=0.01)
    assert part["point"].values.tolist() == ["B", "D"]


@pytest.mark.parametrize("forces", [{}, {"slope": -1.5}, {"tone": 6.1}])
def test_other_forces_are_not_blamed_on_the_structure_and_do_not_hide_damage(forces):
    causes = []
    for frame in map(Frame, range(4)):
        later = [frame.record(factors=factors, **forces) for factors in [1.0] * 10 + [WEAKER] * 5]
        causes.append(healthy_and(frame, later)["cause"].values)
    sound, damaged = np.hsplit(np.array(causes), [10])
    assert (sound == "structure").mean() <= 0.15
    assert (damaged == "structure").mean() >= 0.85
    assert set(sound[sound != ""]) - {"structure"} <= {"excitation" if forces else "unknown"}


@pytest.mark.parametrize(
    ("state", "spoil"),
    [
        ("dead", lambda y, random: 0 * y + 2),
        ("gap", lambda y, random: np.where(np.arange(y.size) == 900, np.nan, y)),
        ("clipped", lambda y, random: y.clip(-1.5 * y.std(), 1.5 * y.std())),
        ("loose", lambda y, random: random.normal(0, 2 * y.std(), y.size)),
        ("changed_gain", lambda y, random: 1.15 * y),
        ("changed_gain", lambda y, random: -y),
    ],
)
def test_a_bad_sensor_is_named_and_the_others_go_on(state, spoil):
    frame = Frame(1)
    later = [frame.record(factors=factors) for factors in [1.0] * 5 + [WEAKER**2] * 2]
    for record in later:
        record[:, 1] = spoil(record[:, 1], frame.random)
    result = healthy_and(frame, later)
    assert result["sensor"].values.tolist() == ["B"] * 7
    assert (result["channel_state"].sel(channel="B") == CHANNEL_STATES.index(state)).all()
    assert (result["cause"][:5] == "sensor").sum() >= 4
    assert (result["cause"][5:] == "structure").all()


def in_weather(frame, degrees, factors=1.0):
    """Records in which each spring softens with the temperature, and the lowest does so most."""
    parts = [
        frame.record(factors=factors * (1 - own * np.linspace(4e-3, 1e-3, 5))) for own in degrees
    ]
    middles = SECONDS * (np.arange(len(degrees))[:, None] + [0.01, 0.99]).ravel()
    logged = {"condition_time": middles, "condition_value": np.repeat(degrees, 2)[:, None]}
    return frame.records(parts, condition=["temperature"], **logged)


def test_a_logged_temperature_is_regressed_out_and_flagged_outside_its_range():
    sound, damaged, unlogged = [], [], []
    for frame in map(Frame, range(5)):
        healthy, days = (
            in_weather(frame, np.linspace(-10.0, 10, 12)),
            frame.random.uniform(-10, 10, 8),
        )
        for found, factors in ((sound, 1.0), (damaged, np.roll(WEAKER, len(sound)))):
            result = monitor(healthy, in_weather(frame, days, factors), record_length=SECONDS)
            found.append(result["cause"] == "structure")
            assert not result["outside_range"].any()
        later = in_weather(frame, days).drop_dims(["logged", "condition"])
        unlogged.append(monitor(healthy, later, record_length=SECONDS)["cause"] == "structure")
    assert max(np.mean(sound), np.mean(unlogged)) <= 0.15
    assert np.mean(damaged) >= 0.8
    assert monitor(healthy, in_weather(frame, [25.0]), record_length=SECONDS)["outside_range"].all()


def test_weather_that_was_learnt_does_not_hide_a_uniform_loss_beyond_it():
    frame = Frame(2)
    healthy = frame.records([frame.record(factors=own) for own in np.linspace(0.98, 1.02, 12)])
    later = frame.records([frame.record(factors=own) for own in (0.985, 0.85)])
    result = monitor(healthy, later, record_length=SECONDS)
    assert (result["cause"] == "structure").values.tolist() == [False, True]
    np.testing.assert_allclose(result["frequency_change"][1], 0.85**0.5 - 1, atol=0.01)


@pytest.mark.parametrize("loss", [0.05, 0.3])
def test_a_size_is_refitted_so_that_a_large_one_is_right_too(loss):
    structure = open_structure(case("four-masses")["structure"])
    result = monitor(structure, simulate_records(structure, 40_000, damage={"k2": loss}))
    assert result["located"].item() == "k2"
    assert result["located_change"].item() == pytest.approx(-loss, rel=0.1)


def test_a_change_that_cannot_be_sized_gets_no_size():
    structure = open_structure(case("four-masses")["structure"])
    records = simulate_records(structure, 20_000)
    records["signal"][:] = np.random.default_rng(0).normal(size=records["signal"].shape)
    result = monitor(simulate_records(structure, 80_000, seed=1), records)
    assert result["alarm"].item()
    assert not (np.abs(result["frequency_change"]) > 0.2).any()


def test_dated_files_are_tested_against_a_stored_reference(meterwise, tmp_path):
    frame, log = Frame(3), ["time,temperature"]
    for day in range(1, 15):
        degrees, folder = 10 * np.sin(day), tmp_path / ("healthy" if day <= 10 else "later")
        folder.mkdir(exist_ok=True)
        factors = (1 - 0.003 * degrees) * (WEAKER**2 if day > 12 else 1)
        # Each file has an offset of its own, as after a restart of the logger.
        signal = frame.record(factors=factors) + 1e4 * day
        np.savez(folder / f"tower_202603{day:02}_0600.npz", y=signal, fs=40, channel=list("ABCDE"))
        log.append(f"2026-03-{day:02} 06:00,{degrees:.1f}")
    (tmp_path / "weather.csv").write_text("\n".join(log))
    logged = "--conditions", "weather.csv"
    assert "with this folder's modes.zarr" in meterwise(
        "modes", "healthy", *logged, "-o", "reference"
    )
    said = meterwise("monitor", "reference/modes.zarr", "later/*.npz", *logged, "-o", "out")
    assert "The structure has changed" in said
    assert "first alarm for the structure is at 2026-03-13 06:00" in said
    meterwise("monitor", "healthy", "later", *logged, "-o", "direct")
    stored, direct = (xr.open_zarr(f"{out}/monitor.zarr") for out in ("out", "direct"))
    np.testing.assert_allclose(
        stored["frequency_statistic"], direct["frequency_statistic"], rtol=1e-3
    )
    assert np.isfinite(direct["statistic"]).all()
    meterwise("export", "out")


@needs_shared
def test_weimar():
    files = sorted((VIBRATION / "weimar").glob("*.npz"))
    for file in files:
        records = open_records(file).load()
        np.testing.assert_allclose(
            modes(records)["frequency"][:4], [1.2283, 1.4358, 2.1, 4.0175], rtol=0.003
        )
        reference = modes(open_records([other for other in files if other != file]))
        assert monitor(reference, records)["cause"].item() == ""
        slowed = ("time", "channel"), resample_poly(records["signal"], 103, 100)
        result = monitor(reference, records.drop_vars("signal").assign(signal=slowed))
        assert result["cause"].item() == "structure"
        assert result["frequency_change"].median() == pytest.approx(1 / 1.03 - 1, abs=1e-3)


@needs_shared
def test_the_simulated_frame_gives_its_close_modes(tmp_path):
    exact = [2.63186, 2.69173, 3.43042, 8.29742, 8.42882, 10.6272, 14.0053, 14.093, 17.5741]
    np.savez(tmp_path / "first.npz", y=np.load(VIBRATION / "3sl_simulated.npz")["y"][0], fs=50)
    np.testing.assert_allclose(
        modes(open_records(tmp_path / "first.npz"))["frequency"], exact, rtol=0.01
    )
