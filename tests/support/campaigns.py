"""Checks of what a campaign holds, and a way to write small workbooks."""

import numpy as np
import openpyxl


def holds(campaign, times, readings):
    """Assert the campaign's times, and the readings of its first sensors."""
    np.testing.assert_array_equal(campaign["time"], np.array(times, "M8[ns]"))
    np.testing.assert_allclose(campaign["reading"][:, : len(readings[0])], readings, rtol=1e-12)


def set_aside(campaign):
    """Collect the (sensor, cause, count) of the readings that became gaps."""
    parts = (
        campaign[f"unusable_{field}"].values.tolist() for field in ("sensor", "cause", "count")
    )
    return set(zip(*parts, strict=True))


def notes(dataset):
    return " ".join(dataset.attrs["notes"])


def workbook(name, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return book
