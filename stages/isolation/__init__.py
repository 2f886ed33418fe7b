"""Fault isolation, from one error model and one objective.

The error model. In row t, sensor j reads

    y = x + b_j * s_j(t) + noise_j(t) + fault_j(t), and the true values obey A x = h(t) + leak(t).

b is the meter's calibration error, which is the same in all rows and has a standard normal prior,
and s is its `systematic` sd. h is what the nodes accumulate while the load moves. The noise has
its own size, memory and tails, which are learnt from the campaign (`error_model`).

The objective. Of all sets of faults, the search (`search`) takes the one that minimises

    J = chi-square that is left + sum over the faults of v(L) * penalty(L).

v(L) is how many times more a sum of L tests varies than if the noise were white and as stated. The
penalty is set so that a sound campaign gives any fault with the chance alpha (`thresholds`). A
fault is found if it lowers J. Its target, extent and kind are those that lower J most (`kinds`),
and it is ambiguous if another target lowers J as much (`rivals`).
"""
