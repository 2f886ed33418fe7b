"""A draft from someone else's drawing: its equipment as nodes, and its pipes as streams."""

from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

from meterwise.datasets.drafting.pipes import Pipe, Piping
from meterwise.datasets.drafting.proposal import Proposal, free_name
from meterwise.datasets.drafting.symbols import symbol_name
from meterwise.datasets.drawings.cells import DrawnCell, cells_of
from meterwise.datasets.drawings.pages import open_drawing
from meterwise.datasets.plants.reader import plant_content
from meterwise.schemas.errors import InputError, Problem, raise_problems

MOST_CELLS = 5000
"""Each loose end is held against everything on its page, which past this takes minutes."""

USUAL_SD = "2%"
"""That of an ordinary flow meter in the field, for one of which there are no readings."""

_TASKS = {
    "guess": "Check the direction of each stream whose arrows are missing or disagree",
    "follows": "These have no arrow, and got the direction that their node needs",
    "unclear": "Join these, which end between two shapes and were left open",
    "outside": "These only give or only take, so they are the outside. Make any tank a node",
    "exchanger": "Split these exchangers into a node for each side, for one more balance",
    "tank": 'List any vessel whose level moves under "tanks", with its gauge',
}


def from_sketch(path: Path) -> Proposal:
    """Draft a plant from a drawing. One that `meterwise draw` made is taken as it stands."""
    file = open_drawing(path)
    if file.find(".//*[@kind='plant']") is not None:
        content, problems = plant_content(path)
        raise_problems(problems)
        for entry in content.get("streams", {}).values():
            for end in [end for end in ("from", "to") if entry[end] is None]:
                del entry[end]
        return Proposal(dict(content))
    if len(file.findall(".//mxCell")) > MOST_CELLS:
        cause = f"the drawing is past the limit of {MOST_CELLS:,} shapes and lines for a draft"
        raise InputError(Problem(cause, "Split it.", str(path)))
    sketch = _Sketch()
    pages = [Piping(cells_of(page, path)) for page in file]
    for page in pages:
        sketch.add_page(page)
    proposal = sketch.proposal
    if not proposal.ends():
        pipes = sum(len(page.pipes) for page in pages)
        cause = f"no balance can be drafted: of {pipes} pipes, no two pass through the same shape"
        fix = "In draw.io, draw each stream as an arrow, and glue it to the equipment at its ends."
        raise InputError(Problem(cause, fix, str(path)))
    for task, text in _TASKS.items():
        proposal.ask(text, dict.fromkeys(sketch.tasks[task]))
    snapped = sum(page.snapped for page in pages)
    if snapped or sketch.left_out:
        proposal.to_do.append(
            f"Compare the streams with the drawing. Loose ends joined to what they touch: "
            f"{snapped}. Pipes left out, as they enter or leave no node: {sketch.left_out}."
        )
    if sum(bool(page.pipes) for page in pages) > 1:
        proposal.to_do.append("Join the streams that run from one page to another.")
    return proposal


class _Sketch:
    """The draft while its pages are added. `tasks` has the names that each task concerns."""

    def __init__(self) -> None:
        self.proposal = Proposal({"unit": None})
        self.tasks: dict[str, list[str]] = defaultdict(list)
        self.left_out = 0
        self._nodes: dict[Hashable, str] = {}

    def add_page(self, page: Piping) -> None:
        touching = page.touching()
        places = [
            place
            for place, pipes in touching.items()
            if page.role(place) not in ("text", "outside") and len(pipes) > 1
        ]
        deduced = _deduce_directions(places, touching)
        for place in places:
            signs = {_sign(pipe, place) for pipe in touching[place]}
            if signs not in ({1}, {-1}):
                self._add_node(place, page.role(place), len(touching[place]))
            else:
                self.tasks["outside"].append(_name_of(place, page.role(place)))
        for pipe in page.pipes:
            if pipe.direction < 0:
                pipe.turn()
            if self._nodes.get(pipe.ends[0]) == self._nodes.get(pipe.ends[1]):
                self.left_out += 1
                continue
            name = self._add_stream(pipe, page)
            if pipe in deduced:
                self._doubt(name, "follows", "no arrow: its direction follows from its node")
            elif not pipe.direction:
                self._doubt(name, "guess", "its direction is a guess")
            if set(pipe.lines) & set(page.unclear):
                self._doubt(name, "unclear", "it ends between two shapes")

    def _doubt(self, stream: str, task: str, remark: str) -> None:
        self.tasks[task].append(stream)
        self.proposal.remark("streams", stream, remark)

    def _add_node(self, place: Hashable, role: str, pipes: int) -> None:
        symbol = place.style.get("shape", "") if isinstance(place, DrawnCell) else ""
        name = self._nodes[place] = free_name(_name_of(place, role), set(self._nodes.values()))
        if "heat_exchanger" in symbol and pipes > 3:
            self.tasks["exchanger"].append(name)
        if "tank" in f"{symbol} {name}".lower() or "cylinder" in symbol:
            self.tasks["tank"].append(name)

    def _add_stream(self, pipe: Pipe, page: Piping) -> str:
        """Name a stream by its label, by the outside that it joins, or else by its nodes."""
        nodes = [self._nodes.get(end, "") for end in pipe.ends]
        labels = [line.label for line in pipe.lines]
        for end, node in zip(pipe.ends, nodes, strict=True):
            if isinstance(end, DrawnCell) and not node and page.role(end) != "instrument":
                labels.append(end.label)
        labels.append(f"{nodes[0]} to {nodes[1]}" if all(nodes) else "")
        labels.append(f"from {nodes[0]}" if nodes[0] else f"to {nodes[1]}")
        streams = self.proposal.section("streams")
        name = free_name(next(filter(None, labels)), streams)
        streams[name] = {key: node for key, node in zip(("from", "to"), nodes, strict=True) if node}
        sensors = self.proposal.section("sensors")
        for meter in pipe.meters:
            tag = free_name(meter.label or "FI", sensors)
            sensors[tag] = {"measures": name, "sd": USUAL_SD}
            self.proposal.remark("sensors", tag, "its sd is a guess")
        return name


def _name_of(place: Hashable, role: str) -> str:
    """Where pipes meet at a valve or a meter, it is the tee beside that which has the balance."""
    if isinstance(place, DrawnCell) and role == "equipment":
        return place.label or symbol_name(place)
    return f"tee at {place.label}" if isinstance(place, DrawnCell) and place.label else "tee"


def _sign(pipe: Pipe, place: Hashable) -> int:
    """1 if a pipe flows into a place, -1 if out of it, and 0 if that is not known."""
    return pipe.direction if pipe.ends[1] == place else -pipe.direction


def _deduce_directions(places: list[Hashable], touching: dict[Hashable, list[Pipe]]) -> set[Pipe]:
    """Where all the other pipes of a node enter it, the last must leave, and the reverse."""
    deduced: set[Pipe] = set()
    count = -1
    while count < len(deduced):
        count = len(deduced)
        for place in places:
            unknown = [pipe for pipe in touching[place] if not pipe.direction]
            signs = {_sign(pipe, place) for pipe in touching[place]} - {0}
            if len(unknown) == 1 and len(signs) == 1 and not unknown[0].arrows:
                into = -signs.pop()
                unknown[0].arrows = {into if unknown[0].ends[1] == place else -into}
                deduced.add(unknown[0])
    return deduced
