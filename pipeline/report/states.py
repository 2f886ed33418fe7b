"""The state of each stream, meter and node on a flowsheet, and how each state looks."""

from collections.abc import Mapping

import xarray as xr

from meterwise.pipeline.findings.account import unbalanced_nodes
from meterwise.pipeline.report import blocks as draw
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.lists import lists_in
from meterwise.schemas.models.plant import positions

STYLES = {  # colour, dashes and width, so that colour is never the only sign
    "faulty": (draw.RED, "", 4.5),
    "suspect": (draw.PURPLE, "9 3", 3.5),
    "redundant": (draw.BLUE, "", 1.8),
    "measured": (draw.BLUE, "", 1.8),
    "nonredundant": (draw.ORANGE, "8 2 2 2", 2.4),
    "deducible": (draw.GREEN, "6 4", 1.8),
    "unobservable": (draw.BLACK, "2 4", 1.8),
    "unmeasured": (draw.GREY, "6 4", 1.5),
}

MEANINGS = {
    "faulty": "at fault",
    "suspect": "suspect",
    "redundant": "measured and checked",
    "measured": "measured",
    "nonredundant": "measured, not checked",
    "deducible": "computed",
    "unobservable": "cannot be known",
    "unmeasured": "not measured",
}


def flow_forms(plant: xr.Dataset) -> dict[str, str]:
    """Map each variable that is a stream's flow in another form, such as its volume, to that."""
    is_a_form = column(plant, "flow_ratio") > 0
    forms, owners = (column(plant, name)[is_a_form].tolist() for name in ("variable", "owner"))
    return dict(zip(forms, owners, strict=True))


def blamed_sensors(results: Mapping[str, xr.Dataset]) -> dict[str, str]:
    """Whether each sensor or "leak at" a node that is blamed is "faulty" or "suspect"."""
    blamed: list[tuple[str, str]] = []
    if "isolate" in results:
        found = results["isolate"]
        columns = [found[f"episode_{part}"].to_numpy() for part in ("throughout", "target", "kind")]
        episodes = zip(*columns, lists_in(found, "alternative"), strict=True)
        # Events come before standing offsets, since only the first findings may get drawn.
        for _, target, kind, others in sorted(episodes, key=lambda episode: episode[0]):
            for name in (f"leak at {target}" if kind == "leak" else target, *others):
                blamed.append((name, "suspect" if others else "faulty"))
    if "intervals" in results:
        found = results["intervals"]
        for state in ("faulty", "suspect"):
            sensors = texts(found["sensor"][found[state].any("time").to_numpy()])
            blamed += [(sensor, state) for sensor in sensors]
    faulty = {name for name, state in blamed if state == "faulty"}
    return {name: "faulty" if name in faulty else "suspect" for name, _ in blamed}


def states_of(
    plant: xr.Dataset, results: Mapping[str, xr.Dataset]
) -> tuple[dict[str, str], dict[str, str]]:
    """The state of each variable, the most notable first, and that of each node that may leak."""
    names = texts(plant["variable"])
    measures = dict(
        zip(
            texts(plant["sensor"]),
            (names[variable] for variable in positions(plant, "sensor_variable")),
            strict=True,
        )
    )
    blamed: list[tuple[str, str]] = []
    leaks: dict[str, str] = {}
    for name, state in blamed_sensors(results).items():
        node = name.removeprefix("leak at ").strip('"')
        if name in measures:
            blamed.append((measures[name], state))
        elif leaks.get(node) != "faulty":
            leaks[node] = state
    if (found := results.get("account")) is not None:
        for at in unbalanced_nodes(found):
            leaks.setdefault(found["node"].to_numpy()[at], "suspect")
    owners = {*names, *texts(plant["tank_node"])}
    for name, state in list(blamed):  # an assay marks its stream, and a gauge its tank
        if (owner := name.rpartition(".")[0]) in owners:
            blamed.append((owner, state))
    faulty = {name for name, state in blamed if state == "faulty"}
    leaks = {name: state for name, state in blamed if name not in names} | leaks
    states = {name: "faulty" if name in faulty else "suspect" for name, _ in blamed}
    measured = set(measures.values())
    rest = {name: "measured" if name in measured else "unmeasured" for name in names}
    if (found := results.get("classify")) is not None:
        rest |= zip(texts(found["variable"]), texts(found["category"]), strict=True)
    # A stream whose volume or wet mass is metered counts as measured.
    for form, stream in flow_forms(plant).items():
        if form in measured and stream not in measured and rest[stream] != "unobservable":
            rest[stream] = rest[form]
    for name in sorted(
        rest,
        key=lambda variable: (rest[variable] != "unobservable", rest[variable] != "nonredundant"),
    ):
        states.setdefault(name, rest[name])
    return states, leaks
