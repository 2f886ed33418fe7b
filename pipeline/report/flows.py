"""The figures that the flowsheet writes beside its streams."""

from typing import NamedTuple

import numpy as np

from meterwise.pipeline.findings.account import period_names
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report.sections import Contents
from meterwise.pipeline.report.stretches import mean_of
from meterwise.schemas.dataset import column, texts


class Flows(NamedTuple):
    """Each variable's figure with its unit, the names of its meters, and what the figures are."""

    amounts: dict[str, str]
    meters: dict[str, list[str]]
    caption: str


def flows_of(contents: Contents) -> Flows:
    """The mean estimates of the latest rows, or else the totals of the account's last period."""
    meters: dict[str, list[str]] = {}
    if (plant := contents.plant) is not None:
        measures = column(plant, "variable")[column(plant, "sensor_variable")]
        for sensor, variable in zip(texts(plant["sensor"]), measures.tolist(), strict=True):
            meters.setdefault(variable, []).append(sensor)
    if stretches := contents.stretches:
        result, (title, rows) = stretches.result, next(iter(stretches.chosen.items()))
        values = mean_of(stretches.estimate[rows])
    elif contents.account is not None:
        result, title = contents.account, f"totals of {period_names(contents.account)[-1]}"
        values = result["total"].to_numpy()[-1]
    else:
        return Flows({}, meters, "")
    named = zip(texts(result["variable"]), values.tolist(), texts(result["unit"]), strict=True)
    amounts = {
        name: f"{figure(value)} {unit}".strip()
        for name, value, unit in named
        if not np.isnan(value)
    }
    return Flows(amounts, meters, f"The flows are reconciled: {title}.")
