"""What the plant file says of a sensor and of a stream, for the edits that would mend it."""

import numpy as np
import xarray as xr
import yaml

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import linear_terms
from meterwise.stages.isolation.kind import Edit


def measured_by(plant: xr.Dataset, sensor: str) -> str:
    """The variable that a sensor measures."""
    return texts(plant["sensor_variable"])[texts(plant["sensor"]).index(sensor)]


def ends_of(plant: xr.Dataset, variable: str) -> dict[str, str | None]:
    """The nodes `from` and `to` of a stream. None is the outside."""
    place = texts(plant["variable"]).index(variable)
    terms = linear_terms(plant)[0][:, [place]].toarray()[:, 0] * column(plant, "is_node")
    nodes = texts(plant["balance"])
    source = nodes[int(np.argmin(terms))] if (terms < 0).any() else None
    sink = nodes[int(np.argmax(terms))] if (terms > 0).any() else None
    return {"from": source, "to": sink}


def new_name(plant: xr.Dataset, wanted: str) -> str:
    """A name for a stream that no variable has yet."""
    taken = set(texts(plant["variable"]))
    while wanted in taken:
        wanted += "_2"
    return wanted


def as_line(edit: Edit) -> str:
    """Some entries of a plant file as one line of YAML, with each name quoted if it must be."""
    text = yaml.safe_dump(
        edit, default_flow_style=True, sort_keys=False, allow_unicode=True, width=np.inf
    )
    return text.strip()[1:-1] if len(edit) == 1 else text.strip()
