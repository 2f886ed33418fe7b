"""What the printed statement holds for each period."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from meterwise.pipeline.findings.account import period_in_short
from meterwise.pipeline.findings.periods import latest_whole
from meterwise.pipeline.report.audit import change_table
from meterwise.pipeline.report.blocks import ReportTable
from meterwise.pipeline.report.losses import area_table, district_table
from meterwise.pipeline.report.statement import Statements

_MOST_PERIODS = 36
"""So many of the latest periods are printed. The workbook has more."""


class PrintedPeriod(NamedTuple):
    """A period's name, the sentences that sum it up, and its tables."""

    name: str
    lines: list[str]
    tables: list[ReportTable]


def printed_periods(statements: Statements) -> Iterator[PrintedPeriod]:
    """The latest whole one first, and then the others from the latest back."""
    account = statements.account
    order = dict.fromkeys([latest_whole(account), *range(account.sizes["period"])[::-1]])
    for period in list(order)[:_MOST_PERIODS]:
        tables = [district_table(statements, period)]
        for quantity in statements.quantities():
            table = statements.table(period, quantity, is_printed=True)
            caption = "" if quantity else table.caption
            tables.append(replace(table, title=quantity or "Totals", caption=caption))
        tables.append(replace(area_table(statements, period), title="Where the losses lie"))
        if "entry_name" in account:
            tables.append(change_table(account, period, "Changes to the readings"))
        lines = list(period_in_short(account, statements.balances, period))
        yield PrintedPeriod(statements.names[period], lines, [own for own in tables if own.length])
