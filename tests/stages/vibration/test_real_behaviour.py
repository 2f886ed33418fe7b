"""Modes that fade, frequencies that follow the level, harmonics, and finite-element models."""

import numpy as np
import pytest
from scipy import io, sparse

from meterwise.datasets import open_structure, simulate_records
from meterwise.schemas import InputError
from meterwise.stages import modes, monitor, placement
from support.frames import Frame
from support.plants import case

SECONDS, WEAKER = 150, np.array([1, 1, 0.9, 1, 1])


def softening(frame, factors=1.0):
    """Twice the amplitude costs 4 % of the stiffness."""
    level = frame.random.lognormal(0, 0.5)
    return frame.record(factors=factors * level**-0.06, level=level)


def fading(frame, factors=1.0):
    """The two highest modes are all but absent from a third of the records."""
    is_faint = (np.arange(5) > 2) & (frame.random.random(5) < 1 / 3)
    return frame.record(factors=factors, shares=np.where(is_faint, 0.02, 1.0))


@pytest.mark.parametrize("draw", [softening, fading])
def test_a_sound_structure_is_seldom_blamed_and_damage_lasts(draw):
    blamed, lasting = [], []
    for frame in map(Frame, range(3)):
        healthy = frame.records([draw(frame) for _ in range(10)])
        later = frame.records([draw(frame, factors) for factors in [1.0] * 10 + [WEAKER] * 5])
        result = monitor(healthy, later, record_length=SECONDS)
        blamed.append(result["cause"].values == "structure")
        lasting.append(result["is_lasting"].values)
    assert np.mean(np.array(blamed)[:, :10]) <= 0.15
    assert np.mean(np.array(blamed)[:, 10:]) >= 0.8
    assert not np.array(lasting)[:, :7].any()
    assert np.array(lasting)[:, 10:].any(axis=1).all()


def test_harmonics_that_come_and_go_are_no_modes():
    frame = Frame(1)
    motion = frame.record(900)
    time = np.arange(len(motion)) / frame.rate
    hum = sum(np.sin(2 * np.pi * 2.45 * multiple * time) for multiple in (1, 2, 3))
    motion += 0.5 * motion.std() * np.outer(hum * (time % 300 < 100), [1, 0.5, -0.4, 0.8, 0.2])
    found = modes(frame.records([motion]))
    np.testing.assert_allclose(found["frequency"], frame.modes()[0], rtol=0.02)


def test_only_the_chosen_modes_are_watched():
    frame = Frame(0)
    healthy = frame.records([frame.record() for _ in range(6)])
    later = frame.records([frame.record()])
    result = monitor(healthy, later, record_length=SECONDS, modes=[1, 2], channels=["A", "C", "E"])
    assert np.isfinite(result["frequency_change_sd"][0, :2]).all()
    assert result["tracked_frequency"][0, 2:].isnull().all()
    assert result["channel"].values.tolist() == ["A", "C", "E"]
    with pytest.raises(InputError, match="no such mode"):
        monitor(healthy, later, modes=[9])


def rod(folder, size, **more):
    """A rod that is fixed at one end, in three parts. Its modes are at 1, 3, 5 and 7 Hz."""
    links = sparse.eye_array(size, format="csr") - sparse.eye_array(size, k=-1)
    parts = {}
    for name, rows in zip(("foot", "waist", "head"), ((0, 0.2), (0.2, 0.6), (0.6, 1)), strict=True):
        own = links[round(rows[0] * size) : round(rows[1] * size)]
        parts[name] = str(folder / f"{name}.mtx")
        io.mmwrite(parts[name], 16.0 * size**2 * own.T @ own)
    io.mmwrite(folder / "mass.mtx", sparse.eye_array(size))
    matrices = {"mass": str(folder / "mass.mtx"), "parts": parts}
    candidates = {
        f"A{tenth}": {"measures": tenth * size // 10, "quantity": "acceleration"}
        for tenth in range(1, 11)
    }
    content = {"matrices": matrices, "modes": 4, "damping_ratio": 0.01, "sampling_rate": 25}
    return open_structure(content | {"candidates": candidates} | more)


def test_a_large_model_has_the_modes_of_theory(tmp_path):
    found = modes(rod(tmp_path, 20_000))
    np.testing.assert_allclose(found["frequency"], [1, 3, 5, 7], rtol=1e-4)


def test_a_layout_finds_and_locates_what_it_promises(tmp_path):
    model, samples = rod(tmp_path, 100), 5000
    layout = placement(model, sensors=3, samples=samples)
    assert layout["power"][0, 0] >= layout["baseline_power"][0] - 0.01
    chosen = layout["candidate"].values[layout["selected"][0].values].tolist()

    def watched(loss, count):
        sound = simulate_records(model, 10 * samples, sensors=chosen, seed=1)
        later = simulate_records(model, count * samples, sensors=chosen, damage={"waist": loss})
        signal = np.vstack([sound["signal"], later["signal"]])
        records = sound.drop_vars("signal").assign(signal=(("time", "channel"), signal))
        return monitor(model, records, healthy=2000, record_length=200)

    detectable = layout["detectable_damage"].sel(spring="waist")[0, 0].item()
    assert (watched(detectable, 60)["cause"] == "structure").mean() == pytest.approx(0.9, abs=0.1)
    result = watched(0.15, 3)
    assert result["located"].values.tolist() == ["waist"] * 3
    np.testing.assert_allclose(result["located_change"], -0.15, atol=0.02)


def test_labels_name_the_rows(tmp_path):
    rod(tmp_path, 10)
    (tmp_path / "labels.csv").write_text(
        "node,direction\n" + "".join(f"N{node},x\n" for node in range(10))
    )
    (tmp_path / "s.yaml").write_text(
        "matrices: {mass: mass.mtx, stiffness: foot.mtx, labels: labels.csv,\n"
        "  parts: {waist: waist.mtx, head: head.mtx}}\n"
        "modes: 2\ndamping_ratio: 0.01\nsampling_rate: 25\n"
    )
    shape = modes(open_structure(tmp_path / "s.yaml"))["shape"]
    expected = np.sin(np.pi * 5 / 21) / np.sin(np.pi * 10 / 21)
    assert shape.sel(mode=1, point="N4:x") == pytest.approx(expected)


def test_against_a_model_alone_damage_is_blamed_and_unstated_noise_is_not():
    model = open_structure(case("four-masses")["structure"])
    damaged = simulate_records(model, 60_000, sensors=["D1", "D2"], damage={"k2": 0.05})
    assert (monitor(model, damaged, record_length=300)["cause"] == "structure").mean() >= 0.9
    noisy = simulate_records(model, 60_000, sensors=["D1", "D2"])
    signal = noisy["signal"].to_numpy()
    signal += 0.05 * signal.std() * np.random.default_rng(0).normal(size=signal.shape)
    assert (monitor(model, noisy, record_length=300)["cause"] == "structure").mean() <= 0.2
