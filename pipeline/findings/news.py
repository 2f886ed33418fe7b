"""What an update has found: what is new, what goes on and what has ended."""

from collections.abc import Iterator, Mapping
from typing import Any

from meterwise.pipeline.findings.wording import Finding, Line, counted
from meterwise.schemas.errors import listing


def news_findings(news: Mapping[str, Any]) -> Iterator[Line]:
    """Word the news in a folder's record. The episodes themselves are described under isolate."""

    def named(episodes: list[dict[str, Any]], when: str) -> str:
        since = "since" if when == "start" else "until"
        return listing(
            (
                f"#{own['id']} {own['target']} ({own['kind']}, {since} {own[when]})"
                for own in episodes
            ),
            8,
        )

    if news.get("new"):
        yield f"New: {named(news['new'], 'start')}."
    for own in news["silent"]:
        text = (
            f"{'New: ' * own['is_new']}{own['sensor']} has given no reading since {own['since']}."
        )
        yield Finding(
            text, "Check the tag in the historian.", own["is_new"], causes=(own["sensor"],)
        )
    if not news["alarm"]:
        yield "Nothing is new."
    for key, lead, when in (
        ("continuing", "Still going on", "start"),
        ("ended", "Ended", "end"),
        ("withdrawn", "No longer taken for a fault", "start"),
    ):
        if news.get(key):
            yield f"{lead}: {named(news[key], when)}."
    corrected = f" Readings from {news['corrected_from']} on have changed." * bool(
        news["corrected_from"]
    )
    rows = counted(max(0, news["new_rows"]), "new row")
    yield f"{rows}, up to {news['last_reading']}.{corrected}"
    if news["full_run"]:
        yield f"This was a full run, as {news['full_run']}."
