"""The meter table: each reading beside its reconciled value, for a row or for a period."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.episodes import anchor_of, episodes_of
from meterwise.pipeline.findings.overview import is_often
from meterwise.pipeline.findings.periods import period_names
from meterwise.pipeline.report.blocks import Link, ReportTable
from meterwise.pipeline.report.stretches import Stretches, latest_periods, mean_of
from meterwise.schemas.dataset import column, texts
from meterwise.stages.reconciliation.comparison import MeterRows
from meterwise.stages.reconciliation.standard import U95_PER_SD, correction_test

FAILING = "rows that fail the test (%)"

_SOUND = (
    "passes",
    "no fault found",
    "no fault of its own found",
    "not checked",
    "no reading",
    "has a long gap",
    "raised by another's fault",
)


def meter_tables(plant: xr.Dataset, stretches: Stretches) -> Iterator[ReportTable]:
    """A table for the latest rows together, and one for each single row that is worth a look."""
    result = stretches.result
    tests = np.abs(stretches.table("vdi_test" if "vdi_test" in result else "z"))
    measures = column(plant, "sensor_variable")
    labels = texts(plant["sensor"]), measures, column(plant, "sensor_unit")
    for title, rows in stretches.chosen.items():
        meters = MeterRows(*(table[rows] for table in stretches.meters))
        if rows.size == 1:
            verdicts = _row_verdicts(stretches, rows[0], tests[rows[0]])
            caption = "A test passes up to 1.96. A sound meter fails it in 1 row of 20."
            own = MeterRows(*(table[0] for table in meters))
            yield _table(title, labels, own, {"test": tests[rows[0]]}, verdicts, caption)
            continue
        # Only the rows that have both count, so that the correction is the difference of the means.
        is_paired = ~np.isnan(meters.reading + meters.reconciled)
        is_paired |= ~is_paired.any(axis=0)
        means = MeterRows(*(mean_of(np.where(is_paired, table, np.nan)) for table in meters))
        failing, verdicts = share_failing(tests[rows])
        verdicts[np.isnan(means.reading)] = "no reading"
        caption = (
            "These are means, and each ± is that of one row. A sound meter fails in 5 % of rows."
        )
        if "verdict" in result:
            verdicts = _isolate_verdicts(result, verdicts == "fails often")
            caption += " One bad meter raises its neighbours' tests too, so go by the verdict."
            caption += " The reconciled ± takes in the lasting errors of calibration too."
        yield _table(title, labels, means, {FAILING: failing}, verdicts, caption)


def account_meter_tables(account: xr.Dataset) -> Iterator[ReportTable]:
    """A table for each of the latest periods of an account, in totals."""
    names, measures = period_names(account), account["sensor_measures"].to_numpy()
    for at in latest_periods(account):
        period = account.isel(period=at).sel(variable=measures)
        parts = ("filled_total", "filled_total_sd", "total", "total_sd")
        totals = MeterRows(*(period[part].to_numpy() for part in parts))
        test = correction_test(*totals)
        is_unchecked = ~(totals.reconciled_sd < (1 - 1e-9) * totals.reading_sd)
        verdicts = np.select(
            [
                period["measured_total"].isnull(),
                np.isnan(totals.reading),
                is_unchecked,
                test > U95_PER_SD,
            ],
            ["no reading", "has a long gap", "not checked", "fails"],
            "passes",
        )
        caption = (
            "Flows are totals, and stocks are those at the end. A test passes up to 1.96. A real "
            "loss makes the meters around it fail too."
        )
        labels = texts(period["sensor"]), measures, period["unit"].to_numpy()
        tests = {"test": np.where(is_unchecked, np.nan, test)}
        yield _table(f"totals of {names[at]}", labels, totals, tests, verdicts, caption)


def share_failing(tests: Any) -> tuple[Any, Any]:
    """For each column of tests, the per cent of the rows that fail, and a verdict on that."""
    tested, failed = (~np.isnan(tests)).sum(axis=0), (tests > U95_PER_SD).sum(axis=0)
    share = failed / np.where(tested > 0, tested, np.nan)
    verdicts = np.select(
        [tested == 0, is_often(failed, tested)], ["not checked", "fails often"], "passes"
    )
    return 100 * share, verdicts.astype(object)


def _row_verdicts(stretches: Stretches, row: int, test: Any) -> Any:
    verdicts = np.select([test > U95_PER_SD, test >= 0], ["fails", "passes"], "not checked")
    verdicts = verdicts.astype(object)
    if "faulty" in stretches.result:
        faulty, suspect = (stretches.table(name)[row] for name in ("faulty", "suspect"))
        if faulty.any() or stretches.table("leak_suspect")[row].any():
            verdicts[verdicts == "fails"] = "raised by another's fault"
        verdicts[suspect], verdicts[faulty] = "suspect", "set aside"
    verdicts[np.isnan(stretches.meters.reading[row])] = "no reading"
    return verdicts


def _isolate_verdicts(result: xr.Dataset, fails_often: Any) -> list[Any]:
    """isolate's verdict on each sensor. That of a faulty one leads to its first episode."""
    links: dict[str, Link] = {}
    episodes: list[Any] = list(episodes_of(result).itertuples())
    for episode in episodes:
        doubt = "suspect" if episode.ambiguous else "faulty"
        links.setdefault(
            episode.accused, Link(f"{doubt}: {episode.kind}", anchor_of(episode.number))
        )
    for episode in episodes:
        for other in episode.alternatives:
            links.setdefault(other, Link("suspect", anchor_of(episode.number)))
    verdicts = np.array(texts(result["verdict"]), object)
    verdicts[verdicts == "unchecked"] = "not checked"
    if episodes:
        verdicts[fails_often & (verdicts == "no fault found")] = "no fault of its own found"
    return list(map(links.get, texts(result["sensor"]), verdicts))


def _table(
    title: str,
    labels: tuple[Any, Any, Any],
    values: MeterRows,
    tests: dict[str, Any],
    verdicts: Any,
    caption: str,
) -> ReportTable:
    """Lay out the columns, with the meters that call for attention first."""
    sensors, measures, units = labels
    is_marked = np.array([str(verdict) not in _SOUND for verdict in verdicts], np.bool_)
    worst_first = -np.nan_to_num(next(iter(tests.values()))) * is_marked
    order = np.lexsort((worst_first, ~is_marked)).tolist()
    numbers = {
        "reading": values.reading,
        "± reading": U95_PER_SD * values.reading_sd,
        "correction": values.reconciled - values.reading,
        "reconciled": values.reconciled,
        "± reconciled": U95_PER_SD * values.reconciled_sd,
    }
    columns = {
        "meter": [Link(sensors[at], "meters", measures[at]) for at in order],
        "verdict": [verdicts[at] for at in order],
        "measures": measures[order],
        **{heading: own[order] for heading, own in numbers.items()},
        "unit": units[order],
        **{heading: own[order] for heading, own in tests.items()},
    }
    finest = np.where(
        values.reconciled_sd > 0,
        np.fmin(values.reading_sd, values.reconciled_sd),
        values.reading_sd,
    )
    sd = dict.fromkeys(numbers, finest[order]) | digits_of_tests(tests, len(order))
    return ReportTable(
        title, columns, caption, sd=sd, about=measures[order], is_marked=is_marked[order].tolist()
    )


def digits_of_tests(tests: dict[str, Any], rows: int) -> dict[str, Any]:
    """A test has an sd of 1, which gives it one decimal. A share is given in whole per cent."""
    return {heading: np.full(rows, 10.0 if heading == FAILING else 1.0) for heading in tests}
