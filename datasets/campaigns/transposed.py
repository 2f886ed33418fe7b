"""A table with its tags down one column and its months or days across the top."""

from collections.abc import Sequence

import pandas as pd

from meterwise.datasets.campaigns.tags import Tags
from meterwise.datasets.tables.cells import CellError, trimmed
from meterwise.datasets.tables.dates import is_date
from meterwise.datasets.tables.days import is_month
from meterwise.datasets.tables.frame_table import FrameTable
from meterwise.datasets.tables.head import is_number, words_of
from meterwise.datasets.tables.table import FileTable, each_piece
from meterwise.schemas.errors import InputError

_MOST_LABELS = 8
"""The tags stand in one of the first so many columns with no time. Others may hold a unit."""


class _Turned(FrameTable):
    """The table turned round, so that it has a row for each time."""

    def __init__(self, frame: pd.DataFrame, source: FileTable) -> None:
        super().__init__(frame)
        self.path = source.path
        self.separator = source.separator
        self.form = f"{source.form}, with the times across the top"
        self._times = frame.iloc[:, 0].tolist()

    def located(self, error: CellError, piece: int) -> InputError:
        time = self._times[piece * self._step + error.row]
        return self.refusal(f'under "{time}", {error.cause}', error.fix)


def turned(table: FileTable, tags: Tags) -> FileTable:
    """The table with a row for each time, if it has a column for each. Else it is as it was."""
    top = list(table.top or [table.header])
    seen = [*top, *table.sample]
    for place, heading in enumerate(top):
        timed = [column for column, cell in enumerate(heading) if _is_time(cell)]
        labels = [column for column in range(len(heading)) if column not in timed][:_MOST_LABELS]
        if not (timed and labels):
            continue
        below = seen[place + 1 :]
        label = max(labels, key=lambda column: tags.count([_cell(row, column) for row in below]))
        tagged = [row for row in below if tags.find(_cell(row, label))]
        # Any other table may have a date in its title, above a header or rows that have times.
        cells = [_cell(row, column) for row in tagged for column in timed]
        if any(cells) and not any(map(is_number, cells)):
            continue
        others = (cell for row in tagged for cell in row if cell != row[label])
        if not tagged or any(map(_is_time, others)):
            continue
        rows = [row for row in (*top[place + 1 :], *_all_rows(table)) if _cell(row, label)]
        frame = pd.DataFrame(
            [[heading[column], *(_cell(row, column) for row in rows)] for column in timed],
            columns=["Month" if is_month(heading[timed[0]]) else "Time", *(r[label] for r in rows)],
        )
        for column in labels:
            if words_of(heading[column]) in ("unit", "units", "uom"):
                frame.attrs["units"] = {row[label]: _cell(row, column) for row in rows}
        result = _Turned(frame, table)
        result.title = ["\t".join(row) for row in top[:place]]
        return result
    return table


def _is_time(cell: str) -> bool:
    return not is_number(cell) and (is_date(cell) or is_month(cell))


def _cell(row: Sequence[str], column: int) -> str:
    return row[column].strip() if column < len(row) else ""


def _all_rows(table: FileTable) -> list[Sequence[str]]:
    """Every row of data, as text."""
    columns = range(len(table.header))

    def read(piece: int) -> list[Sequence[str]]:
        cells = table.cells(piece, columns, ())
        texts = (trimmed(cells[column]).fill_null("").to_pylist() for column in columns)
        return list(zip(*texts, strict=True))

    return [row for rows in each_piece(table, table.cut(len(columns)), read) for row in rows]
