"""The options for reading a campaign. The command line lists them without loading pydantic."""

from typing import Any, Literal

READING_OPTIONS: dict[str, tuple[Any, str]] = {
    "time_column": (str, "Column that holds the time."),
    "date_format": (
        str,
        "dmy, mdy, ymd, excel, epoch_s, _ms, _us, _ns, number, or strftime codes.",
    ),
    "timezone": (str, "Zone of times written without one: Europe/Paris."),
    "decimal": (Literal[".", ","], "Decimal mark."),
    "separator": (str, "Sign between cells, or tab or space."),
    "encoding": (str, "Code page of a text file: cp1250."),
    "sheet": (list[str], "Sheets of a workbook."),
    "tag_column": (str, "Long table: column that names the tags."),
    "value_column": (str, "Long table: column that holds the readings."),
    "quality_column": (str, "Column of quality codes."),
    "good_quality": (
        list[str],
        "Quality codes of usable readings, or any.",
    ),
    "file_units": (Literal["check", "ignore"], "What to do with units that the file states."),
    "duplicates": (
        Literal["first", "last", "mean"],
        "Which reading counts, of two at one time.",
    ),
    "stamp": (Literal["start", "end"], "Which end of its row a time is, if the file does not say."),
    "snapshot": (bool, "The readings are values at an instant, and not means."),
    "period": (str, "Average to this period, weighted by time: 15min, 1h, 1d, month."),
    "day_start": (str, "Local time at which periods and bare dates start; else the account's."),
    "max_gap": (str, "Longest gap that averaging bridges."),
    "interpolation": (Literal["hold", "linear", "back"], "What a value does between readings."),
}
"""By name, the type of each and its meaning."""
