"""The figures that the flowsheet writes beside its streams."""

from typing import NamedTuple

import numpy as np

from meterwise.pipeline.findings.periods import period_names
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report.sections import Contents
from meterwise.pipeline.report.stretches import latest_periods, mean_of
from meterwise.schemas.dataset import column, texts


class Flows(NamedTuple):
    """For each variable, its lines of figures and the names of its meters; and what they are."""

    figures: dict[str, list[str]]
    meters: dict[str, list[str]]
    caption: str


def flows_of(contents: Contents) -> Flows:
    """The mean estimates of the latest rows, or else the totals of the account's last period."""
    meters: dict[str, list[str]] = {}
    if (plant := contents.plant) is not None:
        measures = column(plant, "sensor_variable")
        for sensor, variable in zip(texts(plant["sensor"]), measures.tolist(), strict=True):
            meters.setdefault(variable, []).append(sensor)
    if stretches := contents.stretches:
        result, (title, rows) = stretches.result, next(iter(stretches.chosen.items()))
        values = mean_of(stretches.estimate[rows])
    elif contents.account is not None:
        result, last = contents.account, latest_periods(contents.account)[0]
        title, values = f"totals of {period_names(result)[last]}", result["total"].to_numpy()[last]
    else:
        return Flows({}, meters, "")
    named = zip(texts(result["variable"]), values.tolist(), texts(result["unit"]), strict=True)
    amounts = {
        name: f"{figure(value)} {unit}".strip()
        for name, value, unit in named
        if not np.isnan(value)
    }
    figures = {name: [amount] for name, amount in amounts.items()}
    for name, lines in figures.items():  # a fluid's pressure and temperature go under its flow
        if state := [amounts[own] for own in (f"{name}.p", f"{name}.T") if own in amounts]:
            lines.append(", ".join(state))
    return Flows(figures, meters, f"The flows are reconciled: {title}.")
