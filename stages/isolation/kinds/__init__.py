"""The kinds of fault. To add one, write its file, and put it into the list."""

from meterwise.stages.isolation.kind import Kind
from meterwise.stages.isolation.kinds.bypass import Bypass
from meterwise.stages.isolation.kinds.clock import Clock
from meterwise.stages.isolation.kinds.common import Common
from meterwise.stages.isolation.kinds.drift import Drift
from meterwise.stages.isolation.kinds.frozen import Frozen
from meterwise.stages.isolation.kinds.gain import Gain
from meterwise.stages.isolation.kinds.impossible import Impossible
from meterwise.stages.isolation.kinds.jump import Jump
from meterwise.stages.isolation.kinds.leak import Leak
from meterwise.stages.isolation.kinds.misrouted import Misrouted
from meterwise.stages.isolation.kinds.noise import NoiseFault
from meterwise.stages.isolation.kinds.saturated import Saturated
from meterwise.stages.isolation.kinds.scale import ScaleFault
from meterwise.stages.isolation.kinds.sign import Sign
from meterwise.stages.isolation.kinds.spike import Spike
from meterwise.stages.isolation.kinds.standing_offset import StandingOffset
from meterwise.stages.isolation.kinds.step import StepFault
from meterwise.stages.isolation.kinds.swap import Swap

_LIST: tuple[Kind, ...] = (
    Spike(),
    StepFault(),
    Drift(),
    Jump(),
    Saturated(),
    Frozen(),
    NoiseFault(),
    Gain(),
    ScaleFault(),
    Sign(),
    Clock(),
    Impossible(),
    StandingOffset(),
    Swap(),
    Common(),
    Leak(),
    Bypass(),
    Misrouted(),
)

KINDS = {kind.name: kind for kind in _LIST}
"""Each kind by its name. Of two that fit equally well, the earlier is taken."""
