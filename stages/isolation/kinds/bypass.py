"""A stream between two nodes that the plant file lacks, throughout or at times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from meterwise.stages.isolation.compounds import Compound, Inquiry
from meterwise.stages.isolation.constants import LEAK_PENALTIES, MISTAKE_PENALTY
from meterwise.stages.isolation.explanation import Explanation, Role
from meterwise.stages.isolation.kind import Edit
from meterwise.stages.isolation.wiring import new_name


class Bypass(Compound):
    name = "bypass"
    says = 'An unlisted stream carried {amount} {doubt} from "{target}" to "{partner}"'
    advice = "Look for an open bypass, a passing valve or a line that the plant file leaves out."
    is_a_mistake = True
    blames_a_sensor = False

    def explanations(self, inquiry: Inquiry) -> Iterator[Explanation]:
        scene, nodes = inquiry.scene, inquiry.nodes
        first, second = nodes[np.array(np.triu_indices(nodes.size, 1))]
        units = scene.model.units[scene.members]
        is_alike = units[first] == units[second]
        first, second = first[is_alike], second[is_alike]
        price = LEAK_PENALTIES[1] + MISTAKE_PENALTY + 2 * np.log(max(nodes.size, 1))
        for pair in inquiry.best_transfers(first, second, None):
            ends = [first[pair], second[pair]]
            if not inquiry.runs_all_along(ends):
                continue
            source, sink = ends if np.median(inquiry.flow(ends)) > 0 else ends[::-1]
            names = scene.names[source], scene.names[sink]
            roles = Role(source, *names), Role(sink)
            yield Explanation(roles, price, label="a stream from {} to {}".format(*names))

    def edit(self, plant: xr.Dataset, episode: Any) -> Edit:
        name = new_name(plant, f"{episode.target}_to_{episode.partner}")
        return {"streams": {name: {"from": episode.target, "to": episode.partner}}}
