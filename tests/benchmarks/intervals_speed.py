"""The signature method against a scalar Python loop, and the exact one against scipy's linprog."""

from math import inf, nextafter

import numpy as np
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant, simulate_campaign
from meterwise.schemas.models.plant import balance_matrix, positions
from meterwise.stages import intervals
from meterwise.stages.bounded_errors.arithmetic import Forms
from meterwise.stages.bounded_errors.combinations import residuals_of
from support.plants import case


def add(a, b):
    """The sum of two intervals, rounded outwards."""
    return nextafter(a[0] + b[0], -inf), nextafter(a[1] + b[1], inf)


def multiply(a, b):
    """The product of two intervals, rounded outwards."""
    products = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return nextafter(min(products), -inf), nextafter(max(products), inf)


def total(terms, box, skip=None):
    """The interval of a linear form over a box, without the term of the column `skip`."""
    result = (0.0, 0.0)
    for column, coefficient in terms:
        if column != skip:
            result = add(result, multiply(coefficient, box[column]))
    return result


def scalar_row(reading, shares, tests, balances):
    """A row with no fault or gap: its boxes, every residual, and the local estimates."""
    box = [
        multiply((y, y), (1 / (1 + share), 1 / (1 - share)))
        for y, share in zip(reading, shares, strict=True)
    ]
    residuals = [total(terms, box) for terms in tests]
    enclosure = list(box)
    for terms in balances:
        for column, (first, second) in terms:
            low, high = multiply(total(terms, box, column), (-1 / first, -1 / second))
            enclosure[column] = max(low, enclosure[column][0]), min(high, enclosure[column][1])
    return all(low <= 0 <= high for low, high in residuals), enclosure


def as_lists(forms):
    """Each linear form as a list of (column, interval of its coefficient)."""
    ends = zip(forms.lower.tolist(), forms.upper.tolist(), strict=True)
    terms = list(zip(forms.column.tolist(), ends, strict=True))
    return [terms[first:last] for first, last in zip(forms.start, forms.start[1:], strict=False)]


def steam():
    """The steam-metering plant, with a bound of 5 % on every sensor."""
    spec = case("steam-metering")["plant"]
    sensors = {
        name: {"measures": sensor["measures"], "bound": "5%"}
        for name, sensor in spec["sensors"].items()
    }
    return open_plant({**spec, "sensors": sensors})


def signature(name, plant, rows=100_000):
    """Check that the signature method agrees with the scalar loop, and time both."""
    campaign = simulate_campaign(plant, rows, variation=0.01)
    _, *forms = residuals_of(plant, Forms.of(plant), positions(plant, "sensor_variable"))
    fixed = plant["sensor_bound_relative"].to_numpy().tolist(), *map(as_lists, forms)
    answers = []

    def scalar():
        answers[:] = [
            scalar_row(reading, *fixed) for reading in campaign["reading"].to_numpy().tolist()
        ]

    (theirs,) = best_times(scalar, repeats=1)
    result = intervals(plant, campaign, method="signature")
    assert result["consistent"].all()
    assert all(normal for normal, _ in answers)
    np.testing.assert_allclose(
        np.dstack([result["lower"], result["upper"]]), [enclosure for _, enclosure in answers], 1e-9
    )
    answers.clear()
    (ours,) = best_times(lambda: intervals(plant, campaign, method="signature"))
    report(f"{name}, {rows:,} rows: signature, validation included", ours / rows * 1e6, "us/row")
    report(f"{name}: scalar Python", theirs / rows * 1e6, "us/row")
    report(f"{name}: ratio", theirs / ours, "x", at_least=100)


def exact(plant, rows=300, fresh_rows=10):
    """Check that the exact method agrees with linprog, and time both."""
    campaign = simulate_campaign(plant, rows)
    matrix = balance_matrix(plant)[0]
    costs = np.vstack([np.eye(matrix.shape[1]), -np.eye(matrix.shape[1])])

    def fresh():
        return [
            [
                linprog(
                    cost,
                    A_eq=matrix,
                    b_eq=np.zeros(matrix.shape[0]),
                    bounds=np.c_[reading / 1.05, reading / 0.95],
                ).fun
                for cost in costs
            ]
            for reading in campaign["reading"].to_numpy()[:fresh_rows]
        ]

    result = intervals(plant, campaign).isel(time=slice(fresh_rows))
    np.testing.assert_allclose(np.hstack([result["lower"], -result["upper"]]), fresh(), 1e-8)
    ours, theirs = best_times(lambda: intervals(plant, campaign), fresh, repeats=3)
    report(f"steam-metering, {rows} rows: exact", ours / rows * 1e3, "ms/row")
    report("steam-metering: a fresh linprog for each bound", theirs / fresh_rows * 1e3, "ms/row")
    report("steam-metering: ratio", theirs / fresh_rows / (ours / rows), "x", at_least=10)


if __name__ == "__main__":
    heading("intervals, on one thread")
    paper = case("uncertain-model")
    for name, value in zip(
        paper["plant"]["variables"], (21, 5, 6, 22, 11.5, 5.5, 10, 15, 1, 5), strict=True
    ):
        paper["plant"]["variables"][name]["nominal"] = value
    with threadpool_limits(1):
        signature("uncertain-model", open_plant(paper["plant"]))
        signature("steam-metering", steam())
        exact(steam())
