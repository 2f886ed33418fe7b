"""The figures that the flowsheet writes beside its streams."""

from typing import NamedTuple

import numpy as np

from meterwise.pipeline.findings.periods import period_names
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report.sections import Contents
from meterwise.pipeline.report.states import flow_forms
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
    plant = contents.plant
    forms = {} if plant is None else flow_forms(plant)
    said: dict[str, str] = {}
    if plant is not None:
        measures = column(plant, "sensor_variable")
        for sensor, variable in zip(texts(plant["sensor"]), measures.tolist(), strict=True):
            meters.setdefault(forms.get(variable, variable), []).append(sensor)
    stretches = contents.stretches
    # A known loss is the small difference of meters that are read seldom, so only totals show it.
    if stretches and not (contents.account and plant and plant["is_lost"].any()):
        result, (title, rows) = stretches.result, next(iter(stretches.chosen.items()))
        values = mean_of(stretches.estimate[rows])
        assert plant is not None
        readings = mean_of(stretches.meters.reading[rows])
        for form, reading, unit in zip(
            measures, readings, texts(plant["sensor_unit"]), strict=True
        ):
            if form in forms and not np.isnan(reading):
                said[forms[form]] = f"meter: {figure(reading)} {unit}"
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
        if name in said:
            lines.append(said[name])
        if state := [amounts[own] for own in (f"{name}.p", f"{name}.T") if own in amounts]:
            lines.append(", ".join(state))
    return Flows(figures, meters, f"The flows are reconciled: {title}.")
