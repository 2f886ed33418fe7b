"""The dataset that the account stage returns."""

from dataclasses import replace

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.fields import amount, flag, fraction, number, only
from meterwise.schemas.models.plant import SENSOR, UNIT, VARIABLE

_PERIOD = ("period",)

ITEMS = ("none", "opening_stock", "in", "out", "lost", "closing_stock", "between_nodes", "derived")
"""The kinds of line in a statement, in their order."""

ADJUSTMENTS = {
    "total": "adjustment",
    "component_total": "component_adjustment",
    "energy_total": "energy_adjustment",
    "loss": "loss_adjustment",
}
"""The figures that add up over the periods, each with the one that books its late changes."""


def _text(dims: str, description: str) -> Field:
    return Field(tuple(dims.split()), "text", description)


def _tested(name: str, dims: str, description: str) -> dict[str, Field]:
    return {
        name: number(dims, description),
        f"{name}_sd": amount(dims, "what sound meters would give"),
        f"{name}_p_value": fraction(dims, "chance of so large a value if all is sound"),
        f"{name}_share": fraction(dims, "share of the time that it covers"),
    }


def _carried(kind: str, dim: str) -> dict[str, Field]:
    """The statement of the components, which has their dimension, or that of energy."""
    fields = {
        "total": number(f"period variable {dim}", "reconciled amount in a stream or a stock"),
        "total_sd": amount(f"period variable {dim}", "its standard deviation"),
        "metered": number(f"period variable {dim}", "the same by the meters"),
        "adjustment": number(f"period variable {dim}", "as adjustment"),
        **_tested("imbalance", f"period node {dim}", "what is unaccounted for at a node"),
        "node_unit": _text(f"node {dim}", "unit of that"),
        **_tested("loss", f"period {dim}", "what is unaccounted for in the plant"),
        "input": number(f"period {dim}", "what came in meanwhile"),
        "untested": _text(f"period {dim}", "the nodes that this leaves out"),
        "loss_unit": _text(dim, "unit of the loss"),
    }
    return {f"{kind}_{name}": field for name, field in fields.items()}


_SINCE_FORMAT_3 = {
    "period_share": fraction("period", "share of the period that lies within the campaign"),
    "is_over": flag("period", "whether the rows reach its end"),
    "is_closed": flag("period", "whether its figures are frozen"),
    "item": Field(("period", "variable"), "integer", "its line in the statement", codes=ITEMS),
    "adjustment": number("period variable", "late change to closed periods, booked in this one"),
    "metered_total": number(
        "period variable", "the amount by the meters alone, if they have no gap"
    ),
    "is_as_read": flag("period sensor", "whether its total is booked as read"),
    "raw_total": number("period sensor", "measured_total before any event"),
    "entry_period": Field(("entry",), "time", "period of an entry of the audit trail"),
    "entry_name": _text("entry", "its sensor; or its stream or node, if it has none"),
    "entry_is_by_hand": flag("entry", "whether it is an event, and no finding of isolate"),
    "entry_change": _text("entry", "what was done"),
    "entry_note": _text("entry", "why"),
    "entry_effect": number("entry", "what that added to the sensor's figure"),
    "node_loses": flag("node", "whether it is known to lose; its imbalance is then the whole loss"),
    "node_input": number("period node", "reconciled amount that entered"),
    "node_delivered": number("period node", "reconciled amount that left the plant from there"),
    "loss_untested": _text("period", "the nodes that the loss leaves out, for want of a meter"),
    "at_bound": Field(("period", "variable"), "integer", "-1 or 1 if held at its min or its max"),
    "hold_up_gain": number("period node", "what the totals leave in a node's hold-up"),
    "hold_up_gain_sd": amount("period node", "standard deviation of that"),
    "leak": number("period node", "what the totals book as lost there, if isolate suspects a leak"),
    "leak_sd": amount("period node", "its sd, which spans the other explanations"),
}

ACCOUNT = Schema(
    "account",
    {
        "period": Field(_PERIOD, "time", "start of the period", coordinate=True),
        "variable": VARIABLE,
        "unit": replace(UNIT, description="unit of the variable's total"),
        "sensor": SENSOR,
        "node": labels("node", "node"),
        "tank": labels("tank", "tank"),
        "hours": amount("period", "length of the part of the period that the rows cover", "h"),
        "is_total": Field(("variable",), "flag", "whether its figures are amounts, and not means"),
        "total": number("period variable", "reconciled amount; a mean for what is not a rate"),
        "total_sd": amount("period variable", "standard deviation of the total"),
        "measured_share": fraction(
            "period variable", "share of the time in which one of its own sensors read it"
        ),
        "measured_total": number(
            "period sensor", "what the meter alone says, over the rows in which it has a reading"
        ),
        "filled_total": number(
            "period sensor", "the same over the whole period; NaN if it has a long gap"
        ),
        "filled_total_sd": amount("period sensor", "standard deviation of that"),
        "sensor_measures": Field(("sensor",), "text", "the variable whose unit that is in"),
        "opening": number("period tank", "reconciled stock at the start"),
        "opening_sd": amount("period tank", "standard deviation of the opening stock"),
        "closing": number("period tank", "reconciled stock at the end"),
        "closing_sd": amount("period tank", "standard deviation of the closing stock"),
        "tank_unit": Field(("tank",), "text", "unit of the stock"),
        "imbalance": number("period node", "measured in, less measured out and gain of stock"),
        "imbalance_sd": amount("period node", "what sound meters would give"),
        "imbalance_p_value": fraction(
            "period node", "chance of so large an imbalance if all is sound"
        ),
        "imbalance_share": fraction("period node", "share of the time that the imbalance covers"),
        "node_unit": Field(("node",), "text", "unit of the imbalance"),
        "loss": number("period", "the same imbalance for the whole plant; a gain is negative"),
        "loss_sd": amount("period", "what sound meters would give"),
        "loss_p_value": fraction("period", "chance of so large a loss or gain if there is none"),
        "loss_share": fraction("period", "share of the time that the loss covers"),
        "loss_percent": number("period", "loss over what came in", "%"),
        "loss_percent_sd": amount("period", "standard deviation of that", "%"),
        "loss_variance_share": fraction("period sensor", "meter's share of the loss's variance"),
        "running_loss": number("period", "sum of the losses so far"),
        "running_loss_sd": amount("period", "its sd, in which lasting errors add up"),
        "running_loss_limit": amount("period", "with no loss, it stays within ± this, bar alpha"),
        "loss_unit": Field((), "text", "unit of the loss"),
        **{name: replace(field, optional=True) for name, field in _SINCE_FORMAT_3.items()},
        **only(
            "in a job with few periods",
            day=Field(("day",), "time", "start of the day", coordinate=True),
            day_running_loss=number("day", "sum of the days' losses so far"),
            day_running_loss_limit=amount("day", "its limit, as running_loss_limit"),
        ),
        **only(
            "with components",
            component=labels("component", "component"),
            component_unit=_text("variable component", "unit of a component's total"),
            **_carried("component", "component"),
        ),
        **only(
            "with energy balances",
            energy_item=Field(("period", "variable"), "integer", "its line", codes=ITEMS),
            **_carried("energy", ""),
        ),
        **only(
            "with areas",
            area=labels("area", "area, or nodes that can only be tested together"),
            area_unit=_text("area", "unit of its amounts"),
            area_loses=flag("area", "whether it has a node that is known to lose"),
            area_input=number("period area", "what came in, by the meters"),
            **_tested("area_loss", "period area", "its imbalance; a gain is negative"),
            area_untested=_text("period area", "the nodes that this leaves out"),
        ),
        **only(
            "with closed periods",
            closed_by=_text("period", "who closed it"),
            closed_on=_text("period", "when"),
            loss_adjustment=number("period", "late change to their losses"),
        ),
        **only(
            "with set_aside",
            total_change=number("period variable", "what taking out the faults added"),
            loss_change=number("period", "what that added to the loss"),
        ),
        **only(
            "with faults",
            fault_effect=number("period sensor", "what taking out its own fault added"),
            loss_rival=Field(
                ("period", "sensor"), "flag", "whether its fault would explain a loss that was kept"
            ),
        ),
    },
)
