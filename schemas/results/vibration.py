"""The datasets of the stages on a structure: modes, monitor and placement."""

from dataclasses import replace

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.fields import amount, flag, fraction, number, only

_MODE = Field(("mode",), "integer", "number, from 1 at the lowest", coordinate=True)
_FREQUENCY = amount("mode", "undamped natural frequency", "Hz")
_PARAMETER = labels("parameter", "spring, mass or mode")

MODES = Schema(
    "modes",
    {
        "mode": _MODE,
        "point": labels("point", "degree of freedom of a model, or channel of records"),
        "frequency": _FREQUENCY,
        "damping_ratio": fraction("mode", "fraction of critical damping"),
        "shape": number("mode point", "real part of the shape, scaled to 1 where it is largest"),
        "shape_imaginary": number("mode point", "its imaginary part"),
        **only(
            "from records",
            stability=fraction("mode", "share of the model orders that show the mode"),
        ),
    },
)

MONITOR = Schema(
    "monitor",
    {
        "record": Field(("record",), "integer", "number, from 1", coordinate=True),
        "mode": _MODE,
        "start": amount("record", "its start, from that of the file", "s"),
        "statistic": amount("record", "global test"),
        "threshold": amount("record", "its limit"),
        "alarm": flag("record", "whether it passes the limit, or the change is gross"),
        "misfit": amount("record", "unpredicted share of the signal, over that of the reference"),
        "gross": flag("record", "whether that is over twice the healthy records' most"),
        "dof": Field((), "integer", "its degrees of freedom"),
        "frequency": _FREQUENCY,
        "mode_statistic": amount("record mode", "test on the mode's frequency and shape"),
        "mode_threshold": amount("mode", "its limit"),
        "frequency_change": number("record mode", "relative change, to first order", "1"),
        **only(
            "with springs",
            parameter=_PARAMETER,
            parameter_statistic=amount("record parameter", "test on this one alone"),
            minmax_statistic=amount(
                "record parameter",
                "the same, whatever the others of its kind do; NaN if they can mimic it",
            ),
            parameter_threshold=amount("parameter", "limit of both, corrected for their number"),
            change=number(
                "record parameter", "relative change if it alone changed, to first order", "1"
            ),
            located=Field(("record",), "text", "the spring or mass that best explains an alarm"),
        ),
    },
)

_EACH = "design excitation"
_CLASSICAL = "of the observability Gramian of the sensors, each scaled to unit variance"

STRUCTURE_PLACEMENT = Schema(
    "placement",
    {
        "design": Field(("design",), "integer", "rank by robustness, from 1", coordinate=True),
        "candidate": labels("candidate", "sensor"),
        "excitation": labels("excitation", "excitation"),
        "parameter": _PARAMETER,
        "selected": flag("design candidate", "the sensors to fit"),
        "cost": amount("design", "their cost"),
        "gap": amount("", "0 if every design was tried, else NaN"),
        "tried": Field((), "integer", "designs that were tried"),
        "information": amount(
            f"{_EACH} parameter", "diagonal of Gamma per sample, summed within a mode"
        ),
        "dof": amount(_EACH, "degrees of freedom of the test"),
        "score": amount(_EACH, "trace of Gamma over the root of dof, as in (30)"),
        "power": fraction(_EACH, "exact chance of an alarm for a change of mean non-centrality"),
        "rank": amount(_EACH, "by score among the designs tried; 1 is best"),
        "robustness": fraction("design", "its worst score over the best, among the excitations"),
        "order": amount("design", "the AR order that was used"),
        "instruments": amount("design", "the number of instruments that was used"),
        "gramian_determinant": amount("design", f"geometric mean of the eigenvalues {_CLASSICAL}"),
        "gramian_trace": amount("design", "their harmonic mean"),
        "gramian_smallest": amount("design", "the smallest"),
        "effective_independence": fraction("candidate", "its part in telling the modes apart"),
        "spring": replace(labels("spring", "spring"), optional=True),
        **only(
            "with springs",
            detectable_damage=amount(f"{_EACH} spring", "relative loss found 9 times in 10"),
        ),
    },
)
