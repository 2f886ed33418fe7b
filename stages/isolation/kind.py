"""What is known of a kind of fault: how it is worded, and what would mend it."""

from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr

from meterwise.stages.estimation.evidence import Evidence, LastingFault

Edit = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""Entries of a plant file, by section and by name."""


class Kind:
    """A kind of fault. Each has a file in `kinds`, and a place in the list there.

    The search looks for a kind that is a `Shaped`, a `Stuck` or a `Compound`. Any other only names
    a fault that was found, as a leak names a step at a node.
    """

    name: str

    says: str
    """The start of its finding. `pipeline.findings.episodes` fills in the braces."""

    ways = ("high", "low")
    """The word {way}, for a positive size and for a negative one."""

    advice: str
    """What to look for on site."""

    slip = ""
    """The slip in the plant file that would look the same, if the fault holds throughout."""

    clue = ""
    """How a sensor's own readings tell it from its equals in the balances, if they do."""

    size: Literal["error", "ratio", "lag", "rms"] = "error"
    """What the size of an episode is."""

    is_formless = False
    """Whether an irregular fault of this kind says no more than that the meter was off."""

    is_corrected = False
    """Whether readings are corrected, and not set aside, if the fault holds in all of them."""

    blames_a_sensor = True
    """Whether the target of an episode is a sensor."""

    is_a_mistake = False
    """Whether the plant file is likely to be wrong, if the fault holds throughout."""

    def put_right(self, evidence: Evidence, fault: LastingFault) -> LastingFault:
        """A fault with its error stated, if its readings can be mended for the learning.

        Left out, they would hide the hold-up of their nodes.
        """
        return fault

    def edit(self, plant: xr.Dataset, episode: Any) -> Edit:
        """The entries of the plant file that would mend an episode, if any would."""
        return {}
