"""The tuning constants of the error model, each with its reason."""

MIN_ROWS = 32
"""With fewer rows a fitted variance is off by more than a quarter, so the stated sd is used."""


WILD = 1e9
"""A reading is clipped at so many times its usual size, so that its square stays in range."""


CLIP = 3.0
"""Robust means and variances clip at so many sd, which costs normal noise under 1 % of its rows."""


COARSEST = 0.1
"""No low-flow cut-off or deadband is taken as above this share of the usual reading.

A meter that falls to zero from above it has not been cut off: it has failed.
"""


STRAIGHT_SHARE = 0.05
"""A tag is rounded or compressed if this share of its readings lie in line with their neighbours.

Noise as stated puts under 1 % there.
"""


SEARCH_DOUBT = 0.5
"""In the tests, the sd of a node's accumulation as a share of its size.

It is above that in the estimates, because the error of a fitted hold-up lasts through a whole move.
"""


HOLD_UP_LAGS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
"""The outflow is fitted as a mix of the inflow's means between these lags, in rows."""


HOLD_UP_PENALTY = 25.0
"""The chi-square that a hold-up must remove. The points overlap, so this is about 3 sd."""


HOLD_UP_PARTS = 8
"""A hold-up must show from the first of so many parts of the campaign, and up to the last."""


QUIETEST = 0.1
"""The least share of its stated sd that is taken as a meter's noise. Below it tags are copies."""


NOISIEST = 5.0
"""Noise of more than so many times the stated sd does not excuse a standing offset."""


FLAT = 0.05
"""A test whose scatter is below this, where it should be 1, compares a number with itself."""


WANDER = 0.1
"""The share of a calibration error that may come and go with the load and the weather.

However many rows show a change of this size, it counts as one sd.
"""


LEAST_WANDER = 0.02
"""The same in sd of one row, for meters that state no systematic error. No meter is steadier."""


TAIL_POWER = 3.5
"""Heavy tails fall off with this power. Plant data mostly show 3 to 5."""


KNEE = 3.0
"""Noise is normal up to a size that is as rare as so many sd. A heavy tail starts there."""


FARTHEST_NOISE = 8.0
"""Beyond so many sd no noise is taken as normal, so that one wild row cannot outvote a hundred."""


SHOULDER = (3.7, 5.5)
"""Tails are heavy if tests often lie between these sizes. Normal noise and spikes rarely do."""


FROZEN_ROWS = 8
"""A value must repeat for so many rows to be called frozen or saturated."""


UNUSUAL = 4.0
"""A change in a sensor's own readings stands out at so many times their usual change."""


CALIBRATION_STEPS = 3
"""Each step solves all rows again. Without gaps one is enough, and with them three nearly are."""


VARIANCE_STEPS = 16
"""The factors on the sd close in by about a meter's own share of its test in each step."""


SETTLED = 0.05
"""A correction that changes by under this share of an sd changes no test that matters."""


USUAL_ROWS = 256
"""The median of about so many rows is within a tenth of an sd of that of all the rows."""


NOISE_PAIRS = 512
"""So many pairs of rows give a meter's sd to about 4 %."""


HOLD_UP_SCALES = (2, 6, 16, 48, 128)
"""The lengths of the means that a hold-up is fitted to. Each shows the lags of about its length."""


FEWEST_BENDS = 16
"""A time scale must fit so often into the rows, or one fault would spoil most of its bends."""


IN_LINE = 0.02
"""Readings lie in line within this share of their sd, which allows for an export's lost digits."""

RUNNING = 0.9
"""This quantile of a reading's size is that of a running plant, even if it mostly stands still."""

LEAST_MARGIN = 4.0
"""The tests take a balance's doubt as at least so many times its mean, as it comes in bursts."""

OWN_SCATTER_LAGS = {1: 5.0, 8: 1.5}
"""A meter's noise is at most so many times the scatter of its own readings over so many rows.

Both allow for noise that keeps 95 % of itself from one row to the next.
"""
