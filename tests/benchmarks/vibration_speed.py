"""Identification against koma-python's covssi, the platform study, and the memory of monitoring.

Install the peer first: pip install koma-python
"""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import yaml

from benchmarks.harness import METERWISE, best_times, heading, measure, report
from support.plants import case


def commands(folder):
    """Time the platform study, and measure monitor's memory on a short and a long record."""

    usage = measure(*METERWISE, "demo", "platform", "-o", folder / "platform")
    report("the platform study, start to exit", usage.seconds, "s", at_most=30)
    (folder / "s.yaml").write_text(yaml.safe_dump(case("four-masses")["structure"]))
    for millions in (1, 20):
        script = f"""
import numpy as np
from meterwise.datasets import open_structure, simulate_records
piece = simulate_records(open_structure({str(folder / "s.yaml")!r}), 10**6)["signal"].to_numpy()
signal = np.tile(piece, ({millions}, 1))
np.savez({str(folder / "r.npz")!r}, y=signal, fs=20, channel=["D1", "D2", "D3", "D4"])
"""
        measure(sys.executable, "-c", script)
        usage = measure(
            *METERWISE, "monitor", folder / "s.yaml", folder / "r.npz", "-o", folder / "out"
        )
        report(
            f"monitor, one record of {millions} million samples: peak memory", usage.gigabytes, "GB"
        )


def identification(lags=60, max_order=80):
    """Time modes against koma on a chain of eight masses."""
    from koma.oma import covssi

    from meterwise.datasets import open_structure, simulate_records
    from meterwise.stages import modes

    ends = ["ground", *(f"m{at}" for at in range(8))]
    structure = open_structure(
        {
            "masses": dict.fromkeys(ends[1:], 1),
            "springs": {
                f"k{at}": {"between": ends[at : at + 2], "stiffness": 1000} for at in range(8)
            },
            "damping_ratio": 0.02,
            "sampling_rate": 25,
        }
    )
    records = simulate_records(structure, 200_000)
    signal, orders = records["signal"].to_numpy(), np.arange(2, max_order + 1, 2)
    np.testing.assert_allclose(modes(records)["frequency"], modes(structure)["frequency"], 0.005)
    ours, theirs = best_times(
        lambda: modes(records, lags=lags, max_order=max_order),
        lambda: covssi(signal, 25, lags, orders, showinfo=False),
    )
    report("8 channels by 200,000 samples: modes, picking included", ours, "s")
    report(f"koma's covssi, {lags} lags and even orders to {max_order}", theirs, "s")
    report("ratio", theirs / ours, "x", at_least=3)


def large_model(folder, side=316):
    """Time the modes and a layout of a membrane with 100,000 dofs against the eigensolver alone."""
    from scipy import io, sparse
    from scipy.sparse.linalg import eigsh

    from meterwise.datasets import open_structure
    from meterwise.stages import modes, placement

    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    stiffness = (2.0 * side**2 * sparse.kronsum(line, 1.7 * line)).tocsc()
    mass = sparse.eye_array(side**2, format="csc")
    files = {"mass": str(folder / "mass.mtx"), "stiffness": str(folder / "stiffness.mtx")}
    io.mmwrite(files["mass"], mass)
    io.mmwrite(files["stiffness"], stiffness)
    places = np.random.default_rng(0).choice(side**2, 100, replace=False).tolist()
    content = {"matrices": files, "modes": 10, "damping_ratio": 0.01, "sampling_rate": 20}
    content["candidates"] = {f"A{place}": {"measures": place + 1} for place in places}
    structure = open_structure(content)
    ours, theirs, search = best_times(
        lambda: modes(open_structure(content)),
        lambda: eigsh(stiffness, 10, mass, sigma=0.0),
        lambda: placement(structure, sensors=6),
        repeats=1,
    )
    report("100,000 dofs: reading and modes, over eigsh alone", ours / theirs, "x", at_most=3)
    report("a layout of 6 among 100 candidates", search, "s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report("peak memory of all that", peak, "GB", at_most=4)


if __name__ == "__main__":
    heading("Structures")
    with tempfile.TemporaryDirectory() as scratch:
        commands(Path(scratch))  # first, since a child inherits its parent's peak memory
        large_model(Path(scratch))
    identification()
