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
        "shape_imaginary": number("mode point", "imaginary part of the shape"),
        **only(
            "from records",
            stability=fraction(
                "mode", "share of the fitted models, one of each order, that show the mode"
            ),
        ),
    },
)

MONITOR = Schema(
    "monitor",
    {
        "record": Field(("record",), "integer", "number, from 1", coordinate=True),
        "mode": _MODE,
        "start": amount("record", "start of the record, counted from the start of the file", "s"),
        "statistic": amount("record", "chi-square test for any change from the healthy reference"),
        "threshold": amount("record", "value of the statistic above which there is an alarm"),
        "alarm": flag(
            "record", "whether the statistic is above the threshold, or the change is gross"
        ),
        "misfit": amount(
            "record",
            "error of the reference model's prediction, scaled to be about 1 if healthy",
        ),
        "gross": flag(
            "record", "whether misfit is over twice its largest value in the healthy records"
        ),
        "dof": Field((), "integer", "degrees of freedom of the statistic"),
        "frequency": _FREQUENCY,
        "mode_statistic": amount("record mode", "test on the mode's frequency and shape"),
        "mode_threshold": amount("mode", "threshold of mode_statistic"),
        "frequency_change": number(
            "record mode", "relative change of the frequency, to first order", "1"
        ),
        **only(
            "with springs",
            parameter=_PARAMETER,
            parameter_statistic=amount(
                "record parameter", "test for a change in this spring or mass alone"
            ),
            minmax_statistic=amount(
                "record parameter",
                "test that allows for changes in the others of its kind; NaN if they can mimic it",
            ),
            parameter_threshold=amount(
                "parameter", "threshold of both tests, corrected for the number of parameters"
            ),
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
        "cost": amount("design", "cost of the design's sensors"),
        "gap": amount("", "0 if every design was tried, else NaN"),
        "tried": Field((), "integer", "designs that were tried"),
        "information": amount(
            f"{_EACH} parameter",
            "sensitivity of the test to the parameter: the diagonal of its information matrix "
            "Gamma, per sample and summed within a mode",
        ),
        "dof": amount(_EACH, "degrees of freedom of the test"),
        "score": amount(
            _EACH, "ability to detect a change: the trace of Gamma over the square root of dof"
        ),
        "power": fraction(
            _EACH, "chance of an alarm for a change that is averagely easy to detect"
        ),
        "rank": amount(_EACH, "rank by score among the designs tried; 1 is best"),
        "robustness": fraction(
            "design", "its score over the best design's, under the excitation that suits it least"
        ),
        "order": amount("design", "order of the autoregressive model in the test"),
        "instruments": amount(
            "design", "number of past samples that the test uses as instrumental variables"
        ),
        "gramian_determinant": amount("design", f"geometric mean of the eigenvalues {_CLASSICAL}"),
        "gramian_trace": amount("design", "harmonic mean of the Gramian's eigenvalues"),
        "gramian_smallest": amount("design", "smallest of the Gramian's eigenvalues"),
        "effective_independence": fraction(
            "candidate", "the sensor's part in telling the modes apart"
        ),
        "spring": replace(labels("spring", "spring"), optional=True),
        **only(
            "with springs",
            detectable_damage=amount(
                f"{_EACH} spring", "relative loss of stiffness that is detected 9 times in 10"
            ),
        ),
    },
)
