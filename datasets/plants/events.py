"""Adding a plant's events, with the checks that span several entries."""

from collections import defaultdict

import numpy as np

from meterwise.datasets.plants.draft import Draft, Place, stated
from meterwise.schemas.errors import suggest
from meterwise.schemas.files.events import EventEntry, is_before
from meterwise.schemas.files.plant import PlantFile


def add_events(draft: Draft, parsed: PlantFile) -> None:
    """Add each event that names something in the plant and contradicts no earlier one."""
    corrections: dict[str | None, list[tuple[int, EventEntry]]] = defaultdict(list)
    for number, event in enumerate(parsed.events):
        place = ("events", number)
        # An event that has lost a faulty key would mean something else, and is already reported.
        if event is None or len(event.model_fields_set) < len(draft.content["events"][number]):
            continue
        if not _names_something(draft, parsed, place, event):
            continue
        if event.corrects:
            for other_number, other in corrections[event.sensor]:
                if key := _contradiction(event, other):
                    cause = (
                        f"event {number + 1} gives {event.sensor} another {key} than event "
                        f"{other_number + 1} does for the same time"
                    )
                    draft.report(place, cause, 'End the earlier one with "to".')
            corrections[event.sensor].append((number, event))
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
            line=draft.line(place),
        )


def _names_something(draft: Draft, parsed: PlantFile, place: Place, event: EventEntry) -> bool:
    nodes = [name for name, at in draft.balances.items() if draft.columns["is_node"][at]]
    for kind, name, names in (
        ("sensor", event.sensor, parsed.sensors),
        ("stream", event.stream, parsed.streams),
        ("node", event.node, nodes),
    ):
        if name is not None and name not in names:
            fix = suggest(name, names, "Correct the name, or remove the event.")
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


def _contradiction(event: EventEntry, other: EventEntry) -> str:
    """The key to which two corrections of one sensor give different values at one time, if any."""
    if is_before(event.start, other.to) and is_before(other.start, event.to):
        for key in ("offset", "gain", "sd"):
            if len({getattr(event, key), getattr(other, key)} - {None}) > 1:
                return key
    return ""
