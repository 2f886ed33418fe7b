"""The datasets of the stages on a structure: modes, monitor and placement."""

from dataclasses import replace

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.fields import amount, flag, fraction, number, only
from meterwise.schemas.models.structure import CONDITION

CAUSES = ("", "structure", "sensor", "excitation", "conditions", "unknown")
CHANNEL_STATES = ("sound", "dead", "gap", "clipped", "loose", "changed_gain")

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
            frequency_sd=amount("mode", "standard deviation of the frequency", "Hz"),
            damping_sd=amount("mode", "standard deviation of the damping ratio", "1"),
            tone_frequency=amount("tone", "frequency of a steady sine, such as a machine's", "Hz"),
            line_frequency=amount("line", "frequency of a line of the spectrum", "Hz"),
            line_power=amount("line", "power of all channels there, on an arbitrary scale"),
            pole_frequency=amount("pole", "frequency of a pole of some fitted model", "Hz"),
            pole_order=amount("pole", "order of that model"),
        ),
        "condition": CONDITION,
        **only(
            "for monitor",
            healthy_scale=amount("point", "usual change of the channel from sample to sample"),
            healthy_height=amount("mode", "power at the mode's peak, with channels so scaled"),
            healthy_seconds=amount("piece", "length of a healthy record", "s"),
            healthy_shift=number("piece mode", "logarithm of its frequency over the mode's"),
            healthy_variance=amount("piece mode", "variance of that, in theory"),
            healthy_level=number("piece mode", "logarithm of the mode's power in it"),
            healthy_slope=number("piece mode", "slope of the excitation's spectrum at the mode"),
            healthy_slope_variance=amount("piece mode", "variance of that slope"),
            healthy_coupling=number(
                "piece mode", "error of the shift for an error of 1 in the slope"
            ),
            healthy_condition_values=number("piece condition", "mean of a condition in it"),
            healthy_shape=number("mode point", "real part of the shape that the records show"),
            healthy_shape_imaginary=number("mode point", "imaginary part of that shape"),
            healthy_gain_sd=amount("mode point", "scatter of the channel's gain, by this mode"),
            healthy_contrast=amount("mode point", "peak over the channel's usual power"),
            healthy_tones=amount("healthy_tone", "frequency of a tone in some piece", "Hz"),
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
        "alarm": flag("record", "whether it departs from the healthy records, for any cause"),
        "condition": CONDITION,
        **{
            name: replace(field, optional=True)
            for name, field in {
                "cause": Field(
                    ("record",), "text", f"why it alarms: {', '.join(CAUSES[1:])}", choices=CAUSES
                ),
                "is_lasting": flag(
                    "record", "whether it is one of three or more in a row that blame the structure"
                ),
                "healthy_tested": Field(
                    (), "integer", "healthy records that were held against the others"
                ),
                "healthy_alarms": Field((), "integer", "how many of those blamed the structure"),
                "spectrum_record": Field((), "integer", "the record whose spectrum is given"),
                "line_frequency": amount("line", "frequency of a line of that spectrum", "Hz"),
                "line_power": amount("line", "power of all channels there, on an arbitrary scale"),
                "healthy_line_power": amount("line", "the same in a healthy record"),
                "date": Field(("record",), "time", "date of its first sample, if that is known"),
                "file": Field(("record",), "text", "the file that holds it, if there are several"),
                "sensor": Field(("record",), "text", "its bad channels, between semicolons"),
                "channel": labels("channel", "sensor"),
                "channel_state": Field(
                    ("record", "channel"),
                    "integer",
                    "what is wrong with the channel, which is then left out",
                    codes=CHANNEL_STATES,
                ),
                "channel_gain": number(
                    "record channel", "a changed gain, over the healthy one", "1"
                ),
                "tone": amount("record", "frequency of a tone that is new, if any", "Hz"),
                "tracked_frequency": amount(
                    "record mode", "fitted frequency; NaN if the mode is not found", "Hz"
                ),
                "frequency_change_sd": amount(
                    "record mode", "sd of frequency_change in a healthy record", "1"
                ),
                "frequency_statistic": amount("record", "test of the fitted frequencies"),
                "frequency_threshold": amount("record", "threshold of frequency_statistic"),
                "condition_value": number("record condition", "mean of the condition"),
                "outside_range": flag("record", "whether a condition is outside the healthy range"),
            }.items()
        },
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
            "record mode", "relative change of the frequency, less what the conditions explain", "1"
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
                "record parameter",
                "relative change if it alone changed, to first order; NaN if large",
                "1",
            ),
            located=Field(("record",), "text", "the spring or mass that best explains an alarm"),
            located_change=number(
                "record", "its relative change, refitted to the frequencies; NaN if none fits", "1"
            ),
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
        "information_is_bound": replace(
            flag(_EACH, "whether information and score are only lower bounds"), optional=True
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
        **only(
            "by the criterion frequency",
            baseline_selected=flag("candidate", "the sensors that effective independence picks"),
            baseline_power=fraction("excitation", "their power"),
        ),
        "spring": replace(labels("spring", "spring or part"), optional=True),
        **only(
            "with springs",
            detectable_damage=amount(
                f"{_EACH} spring", "relative loss of stiffness that is detected 9 times in 10"
            ),
        ),
    },
)
