"""Whether a fault that was fitted to its seed belongs to another target, or to a common cause."""

from collections.abc import Callable, Iterator

import numpy as np

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.evidence import Evidence, LastingFault, runs_of
from meterwise.stages.isolation.clues import (
    HINTS,
    edge_odds,
    fault_clues,
    singled_out,
    would_stand_out,
)
from meterwise.stages.isolation.compounds import Inquiry, Terms
from meterwise.stages.isolation.constants import (
    EQUAL_FIT,
    LEAK_PENALTIES,
    MOST_EQUALS_FITTED,
    SHAPE_PENALTY,
    THROUGHOUT,
)
from meterwise.stages.isolation.fit import FaultFit, Stuck
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.isolation.rivals import Rivalry, equals
from meterwise.stages.isolation.scene import Scene
from meterwise.stages.isolation.seeds import Seed
from meterwise.stages.isolation.series import TestedRows
from meterwise.stages.isolation.thresholds import Thresholds
from meterwise.stages.isolation.wander import edge_variance, has_sudden_edge

FitTo = Callable[[int, int], FaultFit]
"""Prepares a fit to a target, with the penalty that the noise of a second one sets."""

_PLAIN_JUMP = 30.0
"""Past this chi-square a meter has plainly jumped. If two have, so has the flow, and which of
them jumped more plainly says nothing.
"""

_STEADY = 0.3
"""An error holds throughout if its weaker spell has at least this share of its stronger one."""


def inquiries(
    evidence: Evidence,
    thresholds: Thresholds,
    seed: Seed,
    fault: LastingFault | None,
    standing_penalty: float,
    is_first_look: bool,
) -> Iterator[Inquiry]:
    """Those that a seed and its fault call for: into all the rows, and then into the fault's.

    `standing_penalty` is that of an error of all the rows, or infinite if none is being fitted. At
    the first look, the noise that was learnt may be the fault's own doing.
    """
    # A reading that is stuck or late has shown that by itself, and no block mean can.
    if fault and (isinstance(KINDS[fault.kind], Stuck) or KINDS[fault.kind].size == "lag"):
        return
    if seed.target < evidence.model.sensors and _is_dead(evidence.reading[:, seed.target]):
        return
    spells = [fault.rows] if fault else []
    is_broad = seed.stands or (fault and seed.is_wide(evidence.rows))
    if is_broad and (fault is None or _is_a_swell(evidence, fault)):
        spells.insert(0, np.arange(evidence.rows))
    is_regular = bool(fault and not fault.is_irregular)
    for rows in spells:
        scene = Scene.of(evidence, seed.target, rows, needs_company=is_regular)
        misfit = scene.misfit(scene.values) if scene and scene.has_seed else None
        if not (scene and misfit):
            continue
        runs = len(runs_of(scene.rows))
        penalty = runs * thresholds.limit_for(scene.rows.size // runs)
        if scene.is_throughout and np.isfinite(standing_penalty):
            penalty = standing_penalty
        # One regular fault with a date is taken as it is. A stream of any flow would fit any fault.
        is_dated = not scene.is_throughout
        fewest = 2 if is_dated and is_regular else 1
        has_form = fault and is_regular and (rows is fault.rows or _is_sudden(evidence, fault))
        for_a_stream = 2 if is_dated or has_form else 1
        inflation = 1.0 if is_first_look else scene.learnt_inflation()
        yield Inquiry(scene, misfit, Terms(penalty, fewest, for_a_stream, inflation))


def _is_dead(reading: Floats) -> bool:
    return bool(np.fmax.reduce(reading) == np.fmin.reduce(reading))


def _is_sudden(evidence: Evidence, fault: LastingFault) -> bool:
    series = TestedRows.of(evidence, fault.target, (), recalibrated=False)
    variance = edge_variance(evidence.errors.noise, fault.target)
    return has_sudden_edge(series.z, np.isin(series.rows, fault.rows), variance)


def _is_a_swell(evidence: Evidence, fault: LastingFault) -> bool:
    """Whether a fault with a date may be just a swell of an error that is always there."""
    if fault.rows.size >= (1 - THROUGHOUT) * evidence.rows:
        return False
    error = evidence.error(fault.target) + evidence.errors.calibration.shift[fault.target]
    inside = robust.median(error[fault.rows])
    outside = robust.median(np.delete(error, fault.rows))
    return bool(inside * outside > _STEADY * max(inside**2, outside**2))


def best_target(
    evidence: Evidence,
    thresholds: Thresholds,
    fit_to: FitTo,
    fault: LastingFault,
    rivals: Rivalry,
    is_chosen: bool,
) -> LastingFault | None:
    """The rival that fits best; among equals, the one whose own readings show the fault.

    A target that `is_chosen` gives way only to its equals. None says that there is no fault.
    """
    witness = fault.target
    if isinstance(KINDS[fault.kind], Stuck):
        return fault
    drop, prior = _drop_and_prior(evidence, thresholds, fault, rivals)
    # A sound meter jumps too if the flow does while another is stuck, so this is capped.
    edges = 2 * np.log(edge_odds(evidence, fault, rivals.ratio))
    edges[evidence.model.sensors :] = min(edges[witness], 0.0)  # they only compare the meters
    odds = drop - prior + np.clip(edges, -SHAPE_PENALTY, SHAPE_PENALTY)
    if is_chosen:
        drop[np.abs(odds - odds[witness]) > 2 * SHAPE_PENALTY] = 0.0
    elif odds.max() > odds[witness] + EQUAL_FIT:
        moved = fit_to(int(odds.argmax()), witness).best([fault.rows])
        if KINDS[fault.kind].is_formless:
            if moved is None:  # another test shows it better, and puts it down to its own noise
                return None
            fault = moved
        elif moved and 2 * moved.score > fault.score:
            fault = moved
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = rivals.ratio / rivals.ratio[fault.target]  # the fault may have left its witness
    clues = fault_clues(evidence, fault, ratio)
    equal = _equals(evidence, fault, drop, prior, clues)
    if equal.sum() == 1 or isinstance(KINDS[fault.kind], Stuck):
        return fault

    others = np.setdiff1d(np.flatnonzero(equal[0]), [fault.target])
    others = others[np.argsort(-odds[others], kind="stable")][:MOST_EQUALS_FITTED]
    fits = [fault, *(_moved(fit_to, fault, other, witness) for other in others.tolist())]
    by_target = {fit.target: fit for fit in fits if fit}
    top = max(by_target.values(), key=lambda fit: fit.score + SHAPE_PENALTY * (fit is fault))
    if KINDS[top.kind].clue:
        return top
    # What is left of an event belongs to the meter that has the rest of it.
    for other in evidence.faults:
        if other.target in by_target and np.isin(fault.rows, other.rows).mean() > 1 / 2:
            return by_target[other.target]
    (named,), (clue,) = singled_out(clues, equal)
    is_plain_step = fault.kind == "step" and not fault.is_irregular
    # The edges of a step weigh a jump more finely than the hint does.
    if named < 0 or (clue in HINTS and is_plain_step and edges.any()):
        is_unmoved = clues["steady"] & (edges <= 0)
        if is_plain_step:
            is_unmoved |= would_stand_out(evidence, fault, ratio) & (edges < -LEAK_PENALTIES[1])
        named = _likeliest(evidence, fault, list(by_target), edges, ratio, is_unmoved)
    return by_target.get(int(named), fault)


def _likeliest(
    evidence: Evidence,
    fault: LastingFault,
    targets: list[int],
    edges: Floats,
    ratio: Floats,
    is_unmoved: Flags,
) -> int:
    """Of targets that fit equally well, the one to name. `edges` are twice the log of their odds.

    A meter is as likely as its own readings jumped, and as its error would be small for it, which
    is how the verdict shares out the blame. So 3 % in a flow comes before 30 K in its thermometer.
    A leak is rarer, so it is named only if each meter would have been seen to jump, and did not.
    """
    meters = [target for target in targets if target < evidence.model.sensors]
    leaks = [target for target in targets if target >= evidence.model.sensors]
    if not meters:
        return fault.target
    if leaks and is_unmoved[meters].all():
        return leaks[0]
    sd = evidence.sd[evidence.typical_row(fault.target, fault.rows), meters]
    smallness = np.nan_to_num(2 * np.log(sd / np.abs(ratio[meters])), nan=-np.inf)
    return meters[int(np.argmax(np.minimum(edges[meters], _PLAIN_JUMP) + smallness))]


def has_equals(
    evidence: Evidence, thresholds: Thresholds, fault: LastingFault, rivals: Rivalry
) -> bool:
    """Whether any other target explains a fault about as well."""
    drop, prior = _drop_and_prior(evidence, thresholds, fault, rivals)
    clues = fault_clues(evidence, fault, rivals.ratio)
    return bool(_equals(evidence, fault, drop, prior, clues).sum() > 1)


def _drop_and_prior(
    evidence: Evidence, thresholds: Thresholds, fault: LastingFault, rivals: Rivalry
) -> tuple[Floats, Floats]:
    """What each hypothesis would take off the chi-square, and the penalty for its rarity."""
    drop = rivals.drop / evidence.errors.noise.measured(fault.rows.size, fault.target)
    return drop, thresholds.priors.penalty(slice(None), fault.rows.size)


def _equals(
    evidence: Evidence, fault: LastingFault, drop: Floats, prior: Floats, clues: dict[str, Flags]
) -> Flags:
    """A meter that would have been seen to jump, and did not, must fit clearly best to be alone."""
    penalty = prior.copy()
    if clues["steady"][fault.target]:
        penalty[..., fault.target] += SHAPE_PENALTY
    return equals(evidence.model, drop[None], penalty, np.array([fault.target]), lasting=True)


def _moved(fit_to: FitTo, fault: LastingFault, target: int, witness: int) -> LastingFault | None:
    """A fault as fitted to another target, unless that loses most of what it explained."""
    moved = fit_to(target, witness).best([fault.rows])
    return moved if moved and 2 * moved.score > fault.score else None
