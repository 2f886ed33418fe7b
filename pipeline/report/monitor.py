"""The report's section on monitor: each alarm with its cause, and the frequencies over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.monitor import strength, when
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Context, Figure, ReportTable
from meterwise.pipeline.report.thinning import thinned_series
from meterwise.schemas.dataset import texts
from meterwise.schemas.results.vibration import CHANNEL_STATES
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_MODES, _MOST_CONDITIONS, _MOST_RECORDS = 12, 3, 3000

_CAUSES = {
    "": ("no alarm", draw.BLUE, "circle"),
    "structure": ("the structure", draw.RED, "x"),
    "sensor": ("a sensor", draw.PURPLE, "diamond"),
    "excitation": ("the excitation", draw.ORANGE, "triangle-up"),
    "conditions": ("weather or a condition", draw.GREEN, "square"),
    "unknown": ("no cause found", draw.GREY, "star"),
}


def monitor_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """The control chart, the alarms, the frequencies, and the tests in the worst record."""
    result = result.compute()
    result = result.assign(cause=result["cause"], strength=strength(result))
    shown = result.isel(record=np.unique(thinned_series(result["strength"]).rows))
    x, across = _places(shown)
    # A record that could not be tested, as when every channel is dead, is drawn at the limit.
    traces = _by_cause(x, shown["strength"].fillna(1).to_numpy(), shown)
    traces.append(
        draw.trace(
            "limit",
            [x[0], x[-1]],
            [1, 1],
            draw.BLACK,
            "lines" if len(x) > 1 else "markers",
            line={"dash": "dash"},
        )
    )
    view = draw.figure(traces, across, draw.ratio_axis(), 260)
    caption = "Each mark is a record. Its form and colour give the cause of any alarm."
    yield Chart("control_chart", "Control chart", caption, {"": view})
    yield alarm_table(result)
    if "tracked_frequency" in result:
        yield from _frequencies(
            result.isel(record=slice(None, None, -(-result.sizes["record"] // _MOST_RECORDS)))
        )

    if "line_power" in result:
        yield _spectrum(result)
    is_blamed = result["cause"] == "structure"
    worst = result.isel((result["strength"].fillna(0) * (is_blamed | ~is_blamed.any())).argmax(...))
    is_named = "file" in result and "date" not in result
    where = when(worst) if is_named else f"the record at {when(worst)}"
    if "parameter_statistic" in result:
        view = draw.bars(
            worst["parameter_statistic"] / worst["parameter_threshold"], "test ÷ its limit"
        )
        caption = f"In {where}, the strongest. A change shows in its neighbours' tests too."
        yield Chart("parameters", "Which spring or mass", caption, {"": view})
    sd = 100 * worst.get("frequency_change_sd", np.nan * worst["frequency"]).to_numpy()
    columns = {
        "mode": worst["mode"].to_numpy(),
        "healthy frequency (Hz)": worst["frequency"].to_numpy(),
        "change (%)": 100 * worst["frequency_change"].to_numpy(),
        "± (%)": U95_PER_SD * sd,
    }
    if np.isnan(sd).all():
        columns["test ÷ its limit"] = (worst["mode_statistic"] / worst["mode_threshold"]).values
    caption = "This record has the strongest test."
    yield ReportTable(f"Modes in {where}", columns, caption, sd={"change (%)": sd, "± (%)": sd})


def alarm_table(result: xr.Dataset) -> ReportTable:
    """The records that alarm, the latest first, each with its cause and what shows it."""
    result = result.assign(cause=result["cause"], strength=strength(result))
    alarms = result.isel(record=np.flatnonzero(result["alarm"])[::-1])
    records = [alarms.isel(record=at) for at in range(min(alarms.sizes["record"], draw.MOST_ROWS))]
    columns = {
        "record": [when(record) for record in records],
        "cause": [_CAUSES[record["cause"].item()][0] for record in records],
        "test ÷ its limit": [float(record["strength"]) for record in records],
        "what shows it": [_signs(record) for record in records],
    }
    caption = f"The latest {len(records):,} of {alarms.sizes['record']:,}." * (
        len(records) < alarms.sizes["record"]
    )
    is_marked = [record["cause"].item() == "structure" for record in records]
    digits = {"test ÷ its limit": np.ones(len(records))}
    return ReportTable("Alarms", columns, caption, sd=digits, is_marked=is_marked)


def _signs(record: xr.Dataset) -> str:
    signs = []
    if "channel_state" in record:
        states = zip(texts(record["channel"]), record["channel_state"].values, strict=True)
        signs += [
            f"{name}: {CHANNEL_STATES[state].replace('_', ' ')}" for name, state in states if state
        ]
        if np.isfinite(tone := float(record["tone"])):
            signs.append(f"a new tone at {tone:.3g} Hz")
    if record["cause"] == "structure":
        change = record["frequency_change"].to_numpy()
        size = np.abs(change / np.asarray(record.get("frequency_change_sd", 1.0)))
        if not np.isnan(size).all():
            mode = int(np.nanargmax(size))
            signs.append(
                f"{record['frequency'].item(mode):.4g} Hz moved by {100 * change[mode]:+.2g} %"
            )
        if "located" in record and record["located"].item():
            signs.append(f"{record['located'].item()} explains it best")
    return "; ".join(signs)


def _places(records: xr.Dataset) -> tuple[list[Any], Figure]:
    """Where each record stands on the chart: at its date, its number or its start."""
    if "date" in records:
        return draw.instants(records["date"].to_numpy(), None), draw.axis("date", type="date")
    if "file" in records:
        numbers = records["record"].to_numpy()
        return numbers.tolist(), draw.counting_axis("record", numbers)
    return draw.numbers(records["start"]), draw.axis("start of the record (s)")


def _by_cause(x: list[Any], y: Any, records: xr.Dataset) -> list[Figure]:
    cause = records["cause"].to_numpy()
    return [
        draw.trace(
            name,
            [x[at] for at in own],
            draw.numbers(y[own]),
            colour,
            "markers",
            marker={"symbol": symbol, "size": 8},
        )
        for key, (name, colour, symbol) in _CAUSES.items()
        if (own := np.flatnonzero(cause == key)).size
    ]


def _spectrum(result: xr.Dataset) -> Chart:
    x = draw.numbers(result["line_frequency"])
    record = when(result.sel(record=result["spectrum_record"]))
    lines = {"healthy": ("healthy_line_power", draw.GREY), record: ("line_power", draw.BLUE)}
    traces = [
        draw.trace(label, x, draw.numbers(result[name]), colour)
        for label, (name, colour) in lines.items()
        if name in result
    ]
    at_modes = np.interp(result["frequency"], result["line_frequency"], result["line_power"])
    modes = draw.numbers(result["frequency"]), draw.numbers(at_modes)
    traces.append(draw.trace("healthy frequencies", *modes, draw.RED, "markers"))
    across = draw.axis("frequency (Hz)", range=[0, 1.3 * float(result["frequency"].max())])
    view = draw.figure(traces, across, draw.axis("power", type="log"), 300)
    return Chart("spectrum", "Spectrum", "This record has the strongest test.", {"": view})


def _telling_first(result: xr.Dataset) -> Any:
    """The modes by how far they have moved in the alarms, or else by how well they are known."""
    blamed = result.isel(record=(result["cause"] == "structure").to_numpy())
    worth = (1 / result["frequency_change_sd"]).fillna(0).mean("record")
    if blamed.sizes["record"]:
        worth = (
            abs(blamed["frequency_change"] / blamed["frequency_change_sd"]).fillna(0).mean("record")
        )
    return result["mode"].to_numpy()[np.argsort(-worth.to_numpy(), kind="stable")]


def _frequencies(result: xr.Dataset) -> Iterator[Chart]:
    """Each mode's frequency against time, and against each logged condition."""
    against = {"frequencies": ("Frequencies over time", *_places(result))}
    for name in (
        texts(result["condition"])[:_MOST_CONDITIONS] if "condition_value" in result else ()
    ):
        x = draw.numbers(result["condition_value"].sel(condition=name))
        against[f"frequencies_by_{name}"] = f"Frequencies against {name}", x, draw.axis(name)
    for key, (title, x, across) in against.items():
        views = {}
        for number in _telling_first(result)[:_MOST_MODES]:
            mode = result.sel(mode=number)
            if not mode["tracked_frequency"].count():
                continue
            healthy, traces = (
                float(mode["frequency"]),
                _by_cause(x, mode["tracked_frequency"].to_numpy(), result),
            )
            ends = (
                [end(own for own in x if own is not None) for end in (min, max)]
                if any(own is not None for own in x)
                else []
            )
            traces.append(
                draw.trace(
                    "healthy", ends, [healthy] * len(ends), draw.BLACK, line={"dash": "dash"}
                )
            )
            views[f"mode {number}, {healthy:.4g} Hz"] = draw.figure(
                traces, across, draw.axis("frequency (Hz)"), 300
            )
        caption = "A loss of stiffness lowers the frequencies. So may warmth, which comes and goes."
        yield Chart(key, title, caption, views)
