"""What only the books need of a plant: areas, nodes that lose, and meters booked as read."""

from graphlib import CycleError, TopologicalSorter

from meterwise.datasets.plants.draft import Draft
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import PlantFile, StreamEntry


def lost_at(node: str) -> str:
    """The name of the stream by which a node loses."""
    return f"{node}.lost"


def with_lost_streams(parsed: PlantFile) -> PlantFile:
    """Give each node that `loses` an outlet with no meter, in the state of its first outlet."""
    streams = dict(parsed.streams)
    for node in (name for name, entry in parsed.nodes.items() if entry.loses):
        outlets = [name for name, stream in parsed.streams.items() if stream.source == node]
        inlets = [name for name, stream in parsed.streams.items() if stream.to == node]
        if not (outlets or inlets):  # that it is no node is reported with the hold-up
            continue
        like = (outlets or inlets)[0]
        keys = {"from": node, "unit": streams[like].unit}
        if streams[like].fluid or streams[like].state_of:
            keys["state_of"] = like
        streams.setdefault(lost_at(node), StreamEntry.model_validate(keys))
    return parsed.model_copy(update={"streams": streams})


def add_books(draft: Draft, parsed: PlantFile) -> None:
    """Mark the lost streams, add the areas, and check what is booked as read."""
    for node, entry in parsed.nodes.items():
        if entry.loses and lost_at(node) in draft.position:
            draft.describe(lost_at(node), is_lost=True)
    _add_areas(draft, parsed)
    _check_as_read(draft, parsed)


def _add_areas(draft: Draft, parsed: PlantFile) -> None:
    """List each area's nodes, with those of the areas within it."""
    nodes = {name for name, place in draft.balances.items() if draft.columns["is_node"][place]}
    members = {area: [name for name in names if name] for area, names in parsed.areas.items()}
    for area, names in members.items():
        place = ("areas", area)
        if area in nodes:
            draft.report(place, f'the area "{area}" has the name of a node', "Rename the area.")
            return
        if not names:
            draft.report(place, f'the area "{area}" is empty', "List its nodes, or remove it.")
        for name in (name for name in names if name not in nodes and name not in members):
            cause = f'the area "{area}" lists "{name}", which is neither a node nor an area'
            draft.report(place, cause, suggest(name, sorted({*nodes, *members}), "Remove it."))
    try:
        inner_first = list(TopologicalSorter(members).static_order())
    except CycleError as error:
        circle = error.args[1][1:]
        cause = f"these areas lie within themselves: {listing(circle)}"
        draft.report(("areas", circle[0]), cause, "Take one out of the other's list.")
        return
    within = {node: [node] for node in nodes}
    for area in (name for name in inner_first if name in members):
        listed = (node for name in members[area] for node in within.get(name, ()))
        within[area] = list(dict.fromkeys(listed))
    for area in members:
        for node in sorted(within[area], key=draft.balances.__getitem__):
            draft.add("member_", area=area, node=node)


def _check_as_read(draft: Draft, parsed: PlantFile) -> None:
    booked_by: dict[str, str] = {}
    for name, sensor in parsed.sensors.items():
        if sensor.booked != "as_read" or sensor.measures not in draft.position:
            continue
        place = ("sensors", name, "booked")
        variable = draft.position[sensor.measures]
        is_a_form = draft.columns["flow_ratio"][variable] > 0
        stream = draft.columns["owner"][variable] if is_a_form else sensor.measures
        if stream not in parsed.streams:
            cause = f"{name} is booked as read, and measures no flow"
            draft.report(place, cause, "Give that key to the meter of a stream.")
        elif booked_by.setdefault(stream, name) != name:
            cause = f"both {booked_by[stream]} and {name} are booked as read for {stream}"
            draft.report(place, cause, "A stream has one total. Keep the key on one of them.")
