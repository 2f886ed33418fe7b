"""Tracing the pipes of someone's flowsheet, from one piece of equipment or tee to the next."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from meterwise.datasets.drafting.symbols import (
    is_controller,
    is_flow_meter,
    label_by_texts,
    role_of,
)
from meterwise.datasets.drawings.cells import DrawnCell
from meterwise.datasets.drawings.geometry import (
    Points,
    Routes,
    centre_of,
    depth_in,
    lengths_along,
    size_of,
)
from meterwise.datasets.drawings.reader import NEAR

_PLAINLY_NEARER = 3
"""A loose end is snapped to a shape only if no other is within so many pixels as near."""


@dataclass(eq=False)
class Pipe:
    """A run of lines. An end is a shape, or some other value that stands for a joint.

    `arrows` holds 1 if some arrow points from the first end to the second, and -1 for the reverse.
    """

    ends: list[Hashable]
    arrows: set[int]
    lines: list[DrawnCell]
    meters: list[DrawnCell] = field(default_factory=list)

    @property
    def direction(self) -> int:
        """1 or -1 if the arrows agree, and else 0."""
        return sum(self.arrows)

    def turn(self) -> None:
        self.ends.reverse()
        self.arrows = {-arrow for arrow in self.arrows}


class Piping:
    """The `pipes` of a page. `unclear` are the lines with a loose end between two shapes."""

    def __init__(self, cells: list[DrawnCell]) -> None:
        self.roles = {cell: role_of(cell) for cell in cells if not cell.is_line}
        self.snapped = 0
        self.unclear: list[DrawnCell] = []
        self._shapes = [shape for shape, role in self.roles.items() if role not in ("text", "part")]
        self._lines = [cell for cell in cells if cell.is_line]
        self._is_frame = self._set_frames_apart()
        self._boxes = np.array([shape.points for shape in self._shapes]).reshape(-1, 2, 2)
        self._routes = Routes([line.points for line in self._lines])
        free = [
            shape
            for shape, role in self.roles.items()
            if role == "text" and shape.label and not (shape.parent and shape.parent.is_line)
        ]
        label_by_texts(free, self._shapes, self._lines)
        # A circle that has just got a tag is an instrument.
        self.roles |= {shape: role_of(shape) for shape in self._shapes if "ellipse" in shape.style}

        # Each line is cut where something joins it. A cut is known by its line and its distance.
        self._cuts: dict[DrawnCell, set[float]] = {
            line: {0.0, float(lengths_along(line.points)[-1]) + 1} for line in self._lines
        }
        self._joints = DisjointSet([*self.roles, *self._all_cuts()])
        for line in self._lines:
            for end in (0, 1):
                self._join_end(line, end)
        self._join_overlaid()
        self.pipes = self._segments()
        self._drop_signals()
        self._run_through()

    def touching(self) -> dict[Hashable, list[Pipe]]:
        """The pipes at each shape or joint."""
        touching = defaultdict(list)
        for pipe in self.pipes:
            for end in pipe.ends:
                touching[end].append(pipe)
        return touching

    def role(self, end: Hashable) -> str:
        return self.roles[end] if isinstance(end, DrawnCell) else "joint"

    def _all_cuts(self) -> list[tuple[DrawnCell, float]]:
        return [(line, cut) for line, cuts in self._cuts.items() for cut in cuts]

    def _set_frames_apart(self) -> Points:
        """Settle the shapes that surround equipment, and mark those that are equipment too.

        One at which pipes end, and which none crosses, is a vessel with its internals drawn in.
        Any other is a border, and joins nothing.
        """
        equipment = [shape for shape in self._shapes if self.roles[shape] == "equipment"]
        boxes = np.array([shape.points for shape in equipment]).reshape(-1, 2, 2)
        frames = set()
        for shape in equipment:
            if not (depth_in(shape.points, boxes).min(axis=1) > 0).any():
                continue
            tips = np.array([line.points[[0, -1]] for line in self._lines]).reshape(-1, 2, 2)
            outer, inner = np.sort(depth_in(shape.points, tips), axis=1).T
            arriving = inner[(outer < -NEAR) & (inner > -NEAR)]
            if arriving.size and arriving.max() < NEAR and shape.style.get("dashed") != "1":
                self._lines = [self._lines[i] for i in np.flatnonzero(outer < -NEAR)]
                frames.add(shape)
            else:
                self._shapes.remove(shape)
        return np.array([shape in frames for shape in self._shapes])

    def _cut(self, line: DrawnCell, distance: float) -> Hashable:
        """The joint at some distance along a line. One that is near enough is used again."""
        nearest = min(self._cuts[line], key=lambda cut: abs(cut - distance))
        if abs(nearest - distance) > NEAR / 2:
            nearest = float(distance)
            self._cuts[line].add(nearest)
            self._joints.add((line, nearest))
        return line, nearest

    def _join_end(self, line: DrawnCell, end: int) -> None:
        """Join a line's end to what it is glued to, or else to what it plainly touches."""
        tip = line, (min, max)[end](self._cuts[line])
        glued = line.ends[end]
        if glued and glued.is_text and glued.parent and glued.parent.is_line:
            glued = glued.parent
        if glued and self.roles.get(glued, "part") != "part":
            self._joints.merge(tip, glued)
            return
        point = line.points[-end]
        gaps = np.maximum(-depth_in(self._boxes, point), 0)
        # Of shapes that overlap there, the smallest is meant, unless it is within a vessel.
        order = np.lexsort((size_of(self._boxes).prod(axis=1), ~self._is_frame.astype(bool), gaps))
        near = [place for place in order[:2] if gaps[place] <= NEAR]
        to_lines, along = self._routes.passing(point)
        to_lines[self._lines.index(line)] = np.inf
        host = self._lines.index(glued) if glued in self._cuts and glued else to_lines.argmin()
        is_on_a_line = glued is self._lines[host] or to_lines[host] <= NEAR / 2
        if near and not (is_on_a_line and to_lines[host] + _PLAINLY_NEARER < gaps[near[0]]):
            if near[1:] and 0 < gaps[near[1]] < gaps[near[0]] + _PLAINLY_NEARER:
                self.unclear.append(line)
                return
            self._joints.merge(tip, self._shapes[near[0]])
        elif is_on_a_line:
            self._joints.merge(tip, self._cut(self._lines[host], along[host]))
        else:
            return
        self.snapped += 1

    def _join_overlaid(self) -> None:
        """Put a valve or an instrument into the line that it was laid on."""
        for shape in self._shapes if self._lines else ():
            joined = [cut[0] for cut in self._joints.subset(shape) if isinstance(cut, tuple)]
            if self.roles[shape] not in ("fitting", "instrument") or joined[1:]:
                continue
            distance, along = self._routes.passing(centre_of(shape.points))
            distance[[self._lines.index(line) for line in joined]] = np.inf
            size = size_of(shape.points)
            host = int(distance.argmin())
            if distance[host] <= (size.min() / 2 if joined else size.max() / 2 + NEAR):
                cut = self._cut(self._lines[host], along[host])
                if not any(isinstance(member, DrawnCell) for member in self._joints.subset(cut)):
                    self._joints.merge(shape, cut)

    def _segments(self) -> list[Pipe]:
        shape_at = {self._joints[shape]: shape for shape in self.roles}
        segments = []
        for line, cuts in self._cuts.items():
            joints = [self._joints[line, cut] for cut in sorted(cuts)]
            for ends in pairwise(shape_at.get(joint, joint) for joint in joints):
                if ends[0] != ends[1]:
                    segments.append(Pipe(list(ends), {line.direction} - {0}, [line]))
        return segments

    def _drop_signals(self) -> None:
        """Remove the lines that carry a signal, and note each flow meter where it is tied."""
        touching = self.touching()
        instruments = [end for end in self.roles if self.roles[end] == "instrument"]
        signals = set()
        for instrument in instruments:
            linked = [pipe for pipe in touching[instrument] if set(pipe.ends) <= set(instruments)]
            for pipe in touching[instrument]:
                is_dashed = pipe.lines[0].style.get("dashed") == "1"
                if is_dashed or (linked and is_controller(instrument)):
                    signals.add(pipe)
        # A line that leads only to an instrument is its lead, and so is one that leads to that.
        count = -1
        while count < len(signals):
            count = len(signals)
            for instrument in instruments:
                left = [pipe for pipe in touching[instrument] if pipe not in signals]
                if len(left) == 1 and not self._runs_on(left[0], instrument):
                    signals.update(left)
        self.pipes = [pipe for pipe in self.pipes if pipe not in signals]
        kept = self.touching()
        for meter in filter(is_flow_meter, instruments):
            tied = [end for pipe in touching[meter] for end in pipe.ends]
            places = [end for end in (meter, *tied) if self.role(end) != "equipment"]
            if is_controller(meter) and len(tied) > 2 and not kept[meter]:
                continue  # its transmitter is the meter
            for place in [place for place in places if len(kept[place]) in (1, 2)][:1]:
                kept[place][0].meters.append(meter)

    def _runs_on(self, pipe: Pipe, instrument: DrawnCell) -> bool:
        """Whether an instrument's only line is a feed that starts at it, or a product that ends."""
        other = pipe.ends[pipe.ends[0] is instrument]
        return bool(pipe.arrows) and self.role(other) == "equipment" and is_flow_meter(instrument)

    def _run_through(self) -> None:
        """Make one pipe of two that meet at a joint, a valve or an instrument."""
        touching = self.touching()
        merged = set()
        for place, pipes in touching.items():
            is_in_line = self.role(place) in ("joint", "fitting", "instrument")
            if not is_in_line or len(pipes) != 2 or pipes[0] is pipes[1]:
                continue
            first, second = pipes
            if first.ends[1] != place:
                first.turn()
            if second.ends[0] != place:
                second.turn()
            first.ends[1] = second.ends[1]
            first.arrows |= second.arrows
            first.lines += second.lines
            first.meters += second.meters
            beyond = touching[second.ends[1]]
            beyond[beyond.index(second)] = first
            merged.add(second)
        self.pipes = [pipe for pipe in self.pipes if pipe not in merged]
