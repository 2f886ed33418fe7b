"""Every tuning constant of fault isolation, with its reason."""

import numpy as np

# How much is looked at together.

SECTION_CELLS = 2**22
"""Rows times hypotheses that are searched at once. A dozen such tables take 400 MB."""

SAMPLE_ROWS, SAMPLE_STRETCHES = 6144, 12
"""A longer campaign is learnt from so many rows in so many stretches, spread over all of it."""

MIN_ROWS = 32
"""With fewer rows a fitted variance is off by more than a quarter, so the stated sd is used."""

LEARNING_ROUNDS = 2
"""Faults spoil what is learnt, so after a first look it is learnt again, at most so often."""

FEW = 0.005
"""The learning has settled once a search changes its verdict on under this share of all tests."""

NOISE_LAGS = (7, 31)
"""A meter's noise is measured from changes over so many rows: at the first look, and later.

Slow noise needs the long lag. While faults are still in the rows, it would count many of those.
"""

LENIENCY = 4.0
"""A fault that swings with the load is at first learnt as so many times more slow noise.

So the first search allows for that. It only says which rows to leave out when learning again.
"""

SEARCH_ROUNDS = 40
"""Each round adds at most one fault to a group of related tests. The result says if it ran out."""

# The error model.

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

FAR = 1.5
"""Scatter within this factor of what is expected is left to chance and to the model's roughness."""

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

SURE = 8.0
"""Beyond so many sd no noise is taken as normal, so that one wild row cannot outvote a hundred."""

SHOULDER = (3.7, 5.5)
"""Tails are heavy if tests often lie between these sizes. Normal noise and spikes rarely do."""

# The objective.

STANDING_SHARE = 0.1
"""The share of alpha that goes to standing offsets. The rest goes to faults that have a date."""

LEAK_PENALTIES = (2 * np.log(10), 2 * np.log(3))
"""A leak is taken as ten times rarer than a meter's fault if it is brief, and three if it lasts."""

PLAUSIBLE_SHARE = 0.3
"""A bias is less likely once a meter's own share of its test, times the rows, is below this.

It would have to pass five times the meter's sd in order to show.
"""

LARGEST_PENALTY = 2 * np.log(100)
"""However large a bias must be, it is taken as at most a hundred times rarer than a usual one."""

SHAPE_PENALTY = 2 * np.log(100)
"""A drift, a gain or a clock must be a hundred times likelier than a step to be named instead."""

FAULTY_SHARE = 1 / 30
"""The share of meters taken to be at fault in a row that stands alone.

It sets the odds of one fault against several, which fall as a plant grows. Without them, an
innocent meter would be named beside a real fault with nearly the chance alpha.
"""

BEAM_WIDTH = 8
"""With `pool` false, so many sets of each size are extended. That finds the best set in 98 %."""

EQUAL_FIT = 2 * np.log(1.5)
"""Explanations fit equally well when the odds between them are under three to two."""

# The kinds of fault.

SPIKE_ROWS = 3
"""A fault of at most so many rows is a spike."""

FROZEN_ROWS = 8
"""A value must repeat for so many rows to be called frozen or saturated."""

RECURRENT = 8
"""A fault that comes so often, or for no more rows than this, is one habit and not many events."""

NOISY = 4.0
"""The scan looks for scatter of so many times the usual, and so finds any above about twice it."""

UNUSUAL = 4.0
"""A change in a sensor's own readings stands out at so many times their usual change."""

UNIT_RATIOS = (3.6, 10.0, 24.0, 60.0, 100.0, 1e3, 1440.0, 3600.0, 86400.0, 1e6, 2.20462, 6.28981)
"""Ratios between units of flow, down to pounds in a kilogram and barrels in a cubic metre."""

RATIO_TOLERANCE = 0.05
"""A ratio this near to one of those, or to -1, is taken as it. Calibration explains the rest."""

THROUGHOUT = 0.1
"""A fault holds throughout if it starts and ends within this share of the campaign's ends."""

# How far each fit is taken.

FIT_PASSES = 4
"""Form and rows are fitted in turn so often at most. They mostly agree after two."""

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

RELATED = 0.3
"""A test that correlates less with a fault's own explains under a tenth of it, and is no rival."""

MOST_EQUALS_FITTED = 8
"""So many meters that the balances cannot tell apart are fitted one by one, to bound the time."""

MOST_FAILURES = 3
"""A target is left alone once so many of its faults have not lasted, lest the search circle."""

SWAP_ROWS = 16
"""A swap is first tried on so many rows, whose median is sure enough and quick to solve."""

SWAP_CANDIDATES = 6
"""One of a swapped pair is sought among so many closest tests: about the meters of two nodes."""

SWAP_PAIRS = 3
"""So many of the pairs that the linearised tests favour are solved, as that order is rough."""
