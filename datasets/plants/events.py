"""Adding a plant's events, with the checks that span several entries."""

from collections import defaultdict

import numpy as np

from meterwise.datasets.plants.draft import Draft, Place, stated
from meterwise.schemas.errors import suggest
from meterwise.schemas.files.events import EventEntry, in_order, is_before
from meterwise.schemas.files.plant import PlantFile


def add_events(draft: Draft, parsed: PlantFile) -> None:
    """Add each event that names something in the plant, and report those that contradict."""
    corrections: dict[tuple[str, str], list[tuple[int, EventEntry]]] = defaultdict(list)
    nodes = {name for name, place in draft.balances.items() if draft.columns["is_node"][place]}
    for number, event in enumerate(parsed.events):
        place = ("events", number)
        # An event that has lost a faulty key would mean something else, and is already reported.
        if event is None or len(event.model_fields_set) < len(draft.content["events"][number]):
            continue
        if not _names_something(draft, parsed, nodes, place, event):
            continue
        for key in ("offset", "gain", "sd"):
            if event.sensor and getattr(event, key) is not None:
                corrections[event.sensor, key].append((number, event))
        draft.add(
            "event_",
            sensor=event.sensor or "",
            stream=event.stream or "",
            node=event.node or "",
            start=event.start or event.recalibrated or "",
            stop=event.to or "",
            excludes=event.exclude,
            is_known=event.known,
            offset=stated(event.offset, np.nan),
            gain=stated(event.gain, np.nan),
            sd_absolute=event.sd.absolute if event.sd else np.nan,
            sd_relative=event.sd.relative if event.sd else np.nan,
            recalibrates=bool(event.recalibrated),
            note=event.note or "",
            line=draft.line(place),
        )
    for (_, key), events in corrections.items():
        _report_contradictions(draft, key, events)


def _names_something(
    draft: Draft, parsed: PlantFile, nodes: set[str], place: Place, event: EventEntry
) -> bool:
    for kind, name, names in (
        ("sensor", event.sensor, parsed.sensors),
        ("stream", event.stream, parsed.streams),
        ("node", event.node, nodes),
    ):
        if name is not None and name not in names:
            fix = suggest(name, sorted(names), "Correct the name, or remove the event.")
            draft.report(place, f'an event names "{name}", which is not a {kind}', fix)
            return False
    if event.sensor and event.sd and parsed.sensors[event.sensor].tickets:
        cause = f"an event gives an sd to {event.sensor}, which issues tickets"
        draft.report(place, cause, "State the sd on those tickets.")
        return False
    if event.stream is not None:
        stream = parsed.streams[event.stream]
        if not stated(stream.min, 0.0) <= 0 <= stated(stream.max, 0.0):
            cause = f"an event closes {event.stream}, whose limits do not allow a flow of 0"
            draft.report(place, cause, 'Correct its "min" or "max".')
            return False
    return True


def _report_contradictions(draft: Draft, key: str, events: list[tuple[int, EventEntry]]) -> None:
    """Report the numbered events that give one sensor different values of a key at one time.

    They are taken by their starts, so each need only be compared with the one that lasts longest.
    """
    events = sorted(events, key=lambda pair: in_order(pair[1].start, -np.inf))
    longest_number, longest = events[0]
    for number, event in events[1:]:
        if is_before(event.start, longest.to) and getattr(event, key) != getattr(longest, key):
            first, second = sorted((number, longest_number))
            cause = (
                f"event {second + 1} gives {event.sensor} another {key} than event {first + 1} "
                "does for the same time"
            )
            draft.report(("events", second), cause, 'End the earlier one with "to".')
        if in_order(event.to, np.inf) > in_order(longest.to, np.inf):
            longest_number = number
            longest = event
