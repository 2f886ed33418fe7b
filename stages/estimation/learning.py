"""Fitting the error model to the rows, with the faults that are known so far taken out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from meterwise.schemas.dataset import column
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import (
    CALIBRATION_STEPS,
    FARTHEST_NOISE,
    LEAST_WANDER,
    MIN_ROWS,
    NOISE_PAIRS,
    NOISIEST,
    OWN_SCATTER_LAGS,
    QUIETEST,
    RUNNING,
    SETTLED,
    VARIANCE_STEPS,
    WANDER,
)
from meterwise.stages.estimation.doubt import Doubt
from meterwise.stages.estimation.error_model import Calibration, ErrorModel
from meterwise.stages.estimation.evidence import Evidence
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.estimation.node_fit import learn_hold_up
from meterwise.stages.estimation.noise import Noise
from meterwise.stages.model.hold_up import HoldUp
from meterwise.stages.solvers.compiled import Flags, Floats

_LOOSENED = 1.15
"""A test rests on some balances or meters if it widens by this factor once they are loose."""

_UNSETTLED_MARGIN = 3.0
"""Hold-up that is not allowed for is seldom above three times the least event: 18 sd of noise."""

_NEARLY_ALL = 0.9
"""What holds in this share of the rows holds as a rule."""

_MUTED = 1.5
"""A test is muted if the doubt of the balances widens it by this factor."""

_BLURRED = 1.5**0.5
"""One that is widened by this factor says little of its meter's noise."""

_AS_STATED = 1.5**0.5
"""Noise within this factor of the stated sd is taken as stated."""

_SHOWN, _BY_CHANCE = 1.5, 0.0027
"""Calibration errors show if the chi-square is so many times what has this chance."""

_GROSS = 6.0
"""A mean error of so many sd is no calibration error."""

_NEAR_THE_PEAK = 1.5
"""Gross errors within this factor of the largest are freed in the same step."""

_GAUGE_SPIKE = 6.0
"""A gauge's test of so many sd is a spike."""


class MeanRow(NamedTuple):
    """The campaign's mean as one row of hypotheses, in which each error is the lasting one.

    `sound` is a typical row that meets the balances, and `value` is that plus the mean errors.
    `systematic` is the sd of the calibration errors, and `sd` adds the noise left in a mean.
    """

    sound: Floats
    value: Floats
    systematic: Floats
    sd: Floats


def learn(evidence: Evidence, stated: HoldUp, lag: int) -> None:
    """Fit the hold-up, the doubt, the calibration errors and the noise, in turn."""
    calibrate(evidence)
    hold_up = _hold_up(evidence, stated)
    evidence.errors = replace(evidence.errors, hold_up=hold_up)
    if evidence.rows >= MIN_ROWS and evidence.model.leak_balances.size:
        evidence.errors = replace(evidence.errors, doubt=_doubt(evidence))
        evidence.doubt = evidence.errors.doubt_of(evidence.kept_readings())
    evidence.refresh()
    evidence.errors = replace(
        evidence.errors, sd_factor=sd_factors(evidence, lag, evidence.errors.sd_factor)
    )
    evidence.refresh()
    calibrate(evidence)
    lasting = evidence.errors.calibration.size_sd / usual_size_sd(evidence)
    wander = np.fmax(WANDER * np.minimum(lasting, 1.0), LEAST_WANDER)
    z = np.where(evidence.aside | _is_muted(evidence), np.nan, evidence.z)
    noise = Noise.of(z, wander, evidence.rests_on_samples, _event_margin(evidence))
    evidence.errors = replace(evidence.errors, noise=noise)


def _event_margin(evidence: Evidence) -> Floats:
    """How much further than usual a run of each test must stand out, to be a plain event.

    A balance that holds something up, or has a tag that is seldom scanned, misses in runs by
    itself. A sample that is repeated in many rows is one outlier, and no run of them.
    """
    model, errors = evidence.model, evidence.errors
    is_unsettled = errors.doubt.follows_moves | (errors.doubt.steady > 0)
    is_unsettled[errors.hold_up.nodes] = True
    is_unsettled = np.r_[errors.recording.scan_rows > 1, is_unsettled]
    margin = np.where(evidence.rests_on_samples, np.inf, 1.0)
    if is_unsettled.any():
        rows = slice(None, None, 1 + evidence.rows // 16)
        sd = evidence.sd[rows]
        size_sd = np.nan_to_num(evidence.size_sd[rows])
        size_sd[:, model.sensors :] = np.fmax(size_sd[:, model.sensors :], errors.balance_size)
        looser = np.where(is_unsettled, np.hypot(sd, 3 * size_sd), sd)
        wider = model.test(evidence.value[rows], looser, evidence.aside[rows]).size_sd
        margin[robust.median(wider / evidence.size_sd[rows]) > _LOOSENED] *= _UNSETTLED_MARGIN
    return margin


def _is_muted(evidence: Evidence) -> Flags:
    """The tests that are weakened because the tags may have been scanned apart.

    An offset shows less in those, so it would seem to come and go, and be learnt as slow noise.
    """
    model, doubt = evidence.model, evidence.errors.doubt
    if not doubt.is_scanned_apart:
        return np.zeros(evidence.z.shape, np.bool_)
    sd = evidence.sd.copy()
    sd[:, model.sensors + np.flatnonzero(doubt.steady == 0)] = 0.0
    firm = model.test(evidence.value, sd, evidence.aside)
    return np.asarray(evidence.size_sd > _MUTED * firm.size_sd)


def for_estimates(evidence: Evidence) -> ErrorModel:
    """The error model without what chance alone would have shown.

    So on the textbook's data the estimates are the textbook's, with the faults left out. Too few
    rows teach nothing but their faults.
    """
    model, errors = evidence.model, evidence.errors
    if evidence.rows < MIN_ROWS or not errors.pooled:
        offsets = Calibration.none(model)._replace(fixed=errors.calibration.fixed)
        offsets.standing[:] = errors.calibration.standing
        return replace(errors, pooled=False, calibration=offsets)
    factor, noise_carry = own_noise(evidence)
    is_near = np.abs(np.log(factor)) < np.log(_AS_STATED)
    errors = replace(errors, sd_factor=np.where(is_near, 1.0, factor), noise_carry=noise_carry)
    row, calibration = mean_row(evidence), errors.calibration
    sd = np.zeros(model.count)
    sd[: model.sensors] = errors.sd(row.sound[: model.sensors], testing=False)
    sd[: model.sensors] *= _own_factor(evidence)
    free = model.with_copies(calibration.standing)[None]
    tests = model.test(row.value[None], sd[None] / np.sqrt(evidence.rows), free)
    is_shown = tests.chi2[0] > _SHOWN * chdtri(max(tests.dof[0], 1), _BY_CHANCE)
    is_stated = (model.reading_sd.states_systematic & (calibration.usual_sd > 0)).any()
    if is_shown or is_stated or calibration.standing.any() or (errors.sd_factor < 1).any():
        return errors
    return replace(errors, calibration=Calibration.none(model))


def own_noise(evidence: Evidence) -> tuple[Floats, float]:
    """The factor on each sensor's sd that is surely its own, and the share that its noise carries
    from one row to the next.

    A balance's slow misses look like slow noise in its smallest meter, whose estimate that would
    ruin. Quick changes from row to row are a meter's own. Slow noise counts only as far as all the
    meters have it, and as their stated sd has room for it.
    """
    errors = evidence.errors
    whole, quick = errors.sd_factor, sd_factors(evidence, 1, np.ones(errors.sd_factor.size))
    is_tested = ~np.isnan(evidence.z[:, : evidence.model.sensors]).all(axis=0)
    if not is_tested.any():
        return whole, 0.0
    shown = min(np.median((whole / quick)[is_tested]), 1 / np.median(quick[is_tested]))
    slowness = max(float(shown), 1.0)
    return np.clip(whole, quick, np.maximum(quick * slowness, 1.0)), 1 - slowness**-2


def usual_size_sd(evidence: Evidence) -> Floats:
    """The sd with which one row usually measures each hypothesis's error."""
    usual = robust.usual(evidence.size_sd)
    return np.where(usual > 0, usual, np.nan)


def calibrate(evidence: Evidence, standing: Flags | None = None) -> None:
    """Reconcile the mean row, and correct all rows by its adjustments.

    Where readings are missing, part of an error stays out of the residuals. So this is repeated
    until the mean residuals are gone.
    """
    standing = evidence.errors.calibration.standing if standing is None else standing
    usual_sd = usual_size_sd(evidence)
    for _ in range(CALIBRATION_STEPS):
        old, row = evidence.errors.calibration, mean_row(evidence)
        new = _reconciled(evidence, row, standing)
        change = (new.relative - old.relative) * row.systematic + new.fixed - old.fixed
        is_settled = not (np.abs(change) > SETTLED * usual_sd).any()
        if is_settled:
            new = new._replace(relative=old.relative, fixed=old.fixed)
        evidence.errors = replace(evidence.errors, calibration=new)
        if is_settled:
            return
        evidence.refresh()


def _reconciled(evidence: Evidence, row: MeanRow, standing: Flags) -> Calibration:
    """The calibration errors that the mean row shows, with the `standing` offsets free."""
    model = evidence.model
    free = known = model.with_copies(standing)[None]
    # What is far beyond a calibration error is not spread over the other meters. It stays in the
    # tests, for the search to explain.
    tests = model.test(row.value[None], row.sd[None], free)
    while True:
        excess = np.nan_to_num(np.abs(tests.z[0])) * (model.can_fail & ~free[0])
        if excess.max() < _GROSS:
            break
        worst = _peaks(model, excess)
        tests = model.test(row.value[None], row.sd[None], free | model.with_copies(worst))
        # A free stream makes one balance of its two nodes, so peaks at both can be the same
        # imbalance. Freed together, neither would have a size, and the fault would go unseen.
        if (unsized := worst & np.isnan(tests.z[0])).sum() > 1:
            worst[unsized] = False
            worst[np.argmax(np.round(excess / excess.max(), 9) * unsized)] = True
            tests = model.test(row.value[None], row.sd[None], free | model.with_copies(worst))
        free = free | model.with_copies(worst)
    # Two that were freed at once may share one fault, so that neither would stand out.
    while (added := free[0] & ~known[0] & model.can_fail).any():
        excess = np.where(added, np.nan_to_num(np.abs(tests.z[0]), nan=np.inf), np.inf)
        if excess.min() >= _GROSS:
            break
        free = free & ~model.with_copies(np.arange(model.count) == excess.argmin())
        tests = model.test(row.value[None], row.sd[None], free)
    size = np.nan_to_num(tests.z[0] * tests.size_sd[0])
    adjustment = np.zeros(model.count)
    adjustment[: model.sensors] = row.value[: model.sensors] - model.readings(tests.estimate[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.nan_to_num(adjustment * row.systematic / row.sd**2, posinf=0, neginf=0)
    relative, fixed = relative * ~free[0], size * known[0]
    shown = model.test((row.sound + relative * row.systematic + fixed)[None], row.sd[None], known)
    shift = np.nan_to_num(shown.z[0] * shown.size_sd[0])
    fixed_sd, factor = _lasting_sd(evidence, row, known, tests.chi2[0] / max(tests.dof[0], 1))
    seen = ~np.isnan(row.sound[: model.sensors])
    usual = row.systematic[: model.sensors]
    size_sd = np.where(np.isnan(tests.size_sd[0]), shown.size_sd[0], tests.size_sd[0])
    return Calibration(
        relative, fixed, standing, size, size_sd, shift, fixed_sd, usual, factor, seen
    )


def _peaks(model: Hypotheses, excess: Floats) -> Flags:
    """The largest tests, one to a node, so that a large plant needs few steps."""
    peaks, busy = np.zeros(model.count, np.bool_), np.zeros(model.leak_balances.size, np.bool_)
    high = np.flatnonzero(excess >= max(_GROSS, excess.max() / _NEAR_THE_PEAK))
    for target in high[
        np.argsort(-np.round(excess[high] / excess.max(), 9), kind="stable")
    ].tolist():
        nodes = model.nodes_of[target]
        peaks[target] = not peaks.any() or (nodes.size and not busy[nodes].any())
        busy[nodes] = True
    return peaks


def mean_row(evidence: Evidence) -> MeanRow:
    """The mean of all rows, for the fit of the lasting errors.

    The flows change from row to row, so it is the residuals that are averaged.
    """
    model, errors, sensors = evidence.model, evidence.errors, slice(evidence.model.sensors)
    residual = evidence.value[:, sensors] - model.readings(evidence.estimate)
    residual[evidence.aside[:, sensors] | evidence.lone[:, sensors]] = np.nan
    residual[_echoing(evidence)] = np.nan
    # A meter that is cut off has no lasting error, and its rows would only dilute the mean.
    residual[(evidence.reading == 0) & (errors.recording.cut_off > 0)] = np.nan
    rows = np.count_nonzero(~np.isnan(residual), axis=0)
    # A few rows of a gross fault that is not yet found would outweigh all the others.
    middle = robust.usual(residual)
    reach = FARTHEST_NOISE * np.fmax(
        evidence.sd[:, sensors], robust.size(robust.thinned(residual) - middle)
    )
    residual = np.where(
        np.isnan(middle), residual, np.clip(residual, middle - reach, middle + reach)
    )

    sample = model.readings(robust.thinned(evidence.estimate))
    typical = np.where(rows > 0, robust.median(_running(sample)), np.nan)
    # A node that is set aside in nearly all rows has no balance in their mean.
    is_free = evidence.aside.mean(axis=0) > _NEARLY_ALL
    is_free[sensors] = False
    sound = model.readings(model.test(*model.stated(typical[None]), is_free[None]).estimate[0])
    sound = np.where(np.isnan(sound) | (rows == 0), typical, sound)

    systematic = model.reading_sd.lasting(sound) * ~model.is_datum
    noise = replace(errors, sd_factor=np.minimum(errors.sd_factor, NOISIEST)).sd(sound, True) ** 2
    noise *= _own_factor(evidence) ** 2
    noise *= np.maximum(errors.noise.averaged(np.maximum(rows, 1), sensors), 1.0)
    # An sd with no stated systematic is the whole error of one row, however that is split.
    noise -= systematic**2 * ~model.reading_sd.states_systematic
    sd = np.sqrt(systematic**2 + np.maximum(noise, 0.0) / np.maximum(rows, 1))

    sound, residual, systematic, sd = (
        np.pad(vector, (0, model.count - model.sensors))
        for vector in (sound, robust.mean(residual), np.nan_to_num(systematic), sd)
    )
    if (steady := errors.doubt.steady).any():
        # Such a balance takes nearly all of each row's imbalance. In the mean of the rows, all that
        # is left of its doubt is what it has not given back.
        balances = model.sensors + np.flatnonzero(steady)
        left = model.missed(evidence.estimate)[:, steady > 0] + evidence.value[:, balances]
        left[evidence.aside[:, balances]] = np.nan
        known = np.count_nonzero(~np.isnan(left), axis=0)
        residual[balances] = robust.mean(left)
        variance = steady * (evidence.rows - known.max()) + errors.doubt.kept * evidence.rows
        sd[balances] = np.sqrt(variance[steady > 0]) / np.maximum(known, 1)
    sound[is_free] = np.nan
    corrected = errors.calibration.relative * systematic + errors.calibration.fixed
    return MeanRow(sound, sound + corrected + residual, systematic, sd)


def _own_factor(evidence: Evidence) -> Floats | float:
    """How much the readings' own errors raise the sd of each sensor's mean over the rows."""
    if evidence.own.are_plain:
        return 1.0
    usual = evidence.errors.sd(evidence.reading, testing=True)
    ratio = evidence.sd[:, : evidence.model.sensors] / np.where(usual > 0, usual, np.nan)
    square = robust.mean(ratio**2)
    return np.sqrt(np.where(square > 0, square, 1.0))


def _running(sample: Floats) -> Floats:
    """Without the readings of a standstill, which may fill most of the rows."""
    high = robust.quantile(np.abs(sample), RUNNING)
    return np.where(np.abs(sample) < 0.1 * high, np.nan, sample)


def _echoing(evidence: Evidence) -> Flags:
    """The rows that hold a spike of a level gauge, which upsets two rows and so is not lone."""
    z = np.nan_to_num(evidence.open_z[:, evidence.model.periods.lagged])
    return np.asarray((np.abs(z - robust.median(z)) > _GAUGE_SPIKE).any(axis=1))


def _lasting_sd(
    evidence: Evidence, row: MeanRow, free: Flags, chi2_per_dof: float
) -> tuple[Floats, Floats]:
    """The lasting sd of each standing offset, and the share of each systematic sd that counts.

    Where no systematic is stated, it is the part of the sd that is not seen as noise, or as much
    as the balances show. So meters that agree throughout get the textbook's sd.
    """
    model, errors, sensors = evidence.model, evidence.errors, slice(evidence.model.sensors)
    unseen = np.maximum(1 - errors.sd_factor**2, 0.0)
    is_open = ~model.reading_sd.states_systematic & model.can_fail[sensors]
    # If many of the plant's meters have their stated sd from a data sheet, so may any other.
    usual = unseen[is_open].mean() if is_open.any() else 0.0
    share = np.clip(np.fmax(np.maximum(unseen, usual), chi2_per_dof), 0.0, 1.0)
    share[model.reading_sd.states_systematic] = 1.0
    sd = np.zeros(model.count)
    sd[sensors] = model.reading_sd.lasting(row.sound[sensors]) * np.sqrt(share)
    sd = np.maximum(sd, row.sd / np.sqrt(evidence.rows))
    tests = model.test(row.sound[None], sd[None], free)
    others = np.maximum(tests.size_sd[0] ** 2 - sd**2, 0.0)
    return np.sqrt(others + row.sd**2 / evidence.rows), np.sqrt(share)


def _hold_up(evidence: Evidence, stated: HoldUp) -> HoldUp:
    """The stated hold-up, and that which the other nodes show in their imbalances."""
    model, sensors = evidence.model, slice(evidence.model.sensors)
    plant, nodes = model.plant, model.leak_balances
    unknown = np.isnan(column(plant, "balance_lag")[nodes])
    unknown &= ~np.isin(column(plant, "balance")[nodes], column(plant, "tank_node"))
    unknown &= ~evidence.rests_on_samples[model.sensors :]
    if evidence.rows < MIN_ROWS or not unknown.any():
        return stated
    reading = np.where(evidence.aside[:, sensors], np.nan, evidence.value[:, sensors])
    flows = evidence.errors.sides(reading)
    # A node's imbalance is not its own while a meter that it usually has is out.
    out = np.isnan(reading) & (np.isnan(reading).mean(axis=0) < _NEARLY_ALL)
    flows.imbalance[out @ model.node_sensors.T > 0] = np.nan
    flows.imbalance[evidence.aside[:, model.sensors :] | ~evidence.follows[:, None]] = np.nan
    usual = robust.usual(reading)
    sd = np.nan_to_num(model.values(usual + model.reading_sd.random(usual)) - model.values(usual))
    return learn_hold_up(
        flows, np.sqrt(model.node_sensors.power(2) @ sd**2), evidence.follows, unknown, stated
    )


def _doubt(evidence: Evidence) -> Doubt:
    """What the balances miss beyond the noise and the hold-up."""
    model, errors, sensors = evidence.model, evidence.errors, evidence.model.sensors
    reading, leak = evidence.without_faults(np.arange(evidence.rows))
    none = np.zeros(leak.shape)
    value, sd = errors.corrected(
        reading, evidence.follows, evidence.aside, none, evidence.own, testing=False
    )
    sd[:, :sensors] = errors.sd(reading, testing=True, own=evidence.own)
    value[:, sensors:] += leak
    value[evidence.aside] = np.nan
    size = np.sqrt(errors.balance_size**2 + errors.doubt.steady)
    imbalance, variance = model.imbalances(value, sd, size)
    # The noise of a reading in a wrong unit would drown the moves of its nodes.
    sides = errors.sides(evidence.kept_readings())
    return Doubt.of(sides, imbalance, variance + sd[:, sensors:] ** 2)


def _most_noise(evidence: Evidence) -> Floats:
    """The largest factor on each sensor's sd that the scatter of its own readings allows.

    Without it, a node's smallest meter could be given all that is amiss at the node.
    """
    reading = np.where(evidence.reading == 0, np.nan, evidence.reading)
    z = []
    for lag, allowance in OWN_SCATTER_LAGS.items():
        bend = reading[2 * lag :] - 2 * reading[lag:-lag] + reading[: -2 * lag]
        sd = evidence.model.reading_sd.random(reading[lag:-lag])
        z.append(allowance * robust.size(bend / np.where(sd > 0, sd, np.nan)) / np.sqrt(6))
    return np.asarray(np.maximum(np.min(z, axis=0), 1.0))


def sd_factors(evidence: Evidence, lag: int, factor: Floats) -> Floats:
    """Each sensor's noise over its stated sd, by Foerstner's iteration of variance components.

    A sensor's variance is multiplied by that of its test, until each test varies by 1. The tests
    are differenced over `lag` rows, so that no offset or lasting fault counts as noise. All
    sensors share one factor, and that is 1, except as far as the rows show otherwise.
    """
    model, errors, sensors = evidence.model, evidence.errors, slice(evidence.model.sensors)
    lag = min(lag, evidence.rows // 16)
    if evidence.rows < MIN_ROWS:
        return factor
    first = np.unique(np.linspace(0, evidence.rows - lag - 1, NOISE_PAIRS).astype(np.int64))
    rows, place = np.unique([first, first + lag], return_inverse=True)
    earlier, later = place.reshape(2, -1)
    value, sd, aside = evidence.value[rows], evidence.sd[rows], evidence.aside[rows]
    # Where the balances are in doubt, a test says little of the meter's noise.
    firm = sd.copy()
    firm[:, model.sensors :] = 0.0
    is_blurred = (
        model.test(value, sd, aside).size_sd > _BLURRED * model.test(value, firm, aside).size_sd
    )
    is_blurred |= evidence.rests_on_samples
    most = _most_noise(evidence)
    for _ in range(VARIANCE_STEPS):
        sd[:, sensors] = replace(errors, pooled=True, sd_factor=factor).sd(
            value[:, sensors], testing=False, own=evidence.own.at(rows)
        )
        tests = model.test(value, sd, aside)
        z = np.where(aside | is_blurred, np.nan, tests.z)[:, sensors]
        change = (z[later] - z[earlier]) / np.sqrt(2)
        pairs = np.count_nonzero(~np.isnan(change), axis=0)
        log_sd = np.log(np.maximum(robust.size(change), QUIETEST))
        judged, chance = pairs >= MIN_ROWS / 2, 2 / np.sqrt(np.maximum(pairs, 1))
        if not judged.any():
            break
        wanted = np.log(factor) + log_sd
        common = robust.shrunk(np.median(wanted[judged]), np.median(chance[judged]) / 2)
        # A sensor that makes little of its own test would need a large factor to explain a chance
        # excess in it. So it must show up to twice as much before it is given any.
        own_share = np.nan_to_num(robust.usual(sd / tests.size_sd)[sensors] ** 2)
        own = robust.shrunk(wanted - common, chance * (2 - np.minimum(own_share, 1.0)))
        judged &= ~evidence.rests_on_samples[sensors]
        wanted = np.exp(np.where(judged, common + own, 0.0))
        wanted = np.clip(wanted, QUIETEST, most)[model.periods.source]
        # In a large plant a few factors always creep on, and they must not hold up the rest.
        moving, factor = np.abs(np.log(wanted / factor)) > SETTLED / 2, wanted
        if moving.mean() < SETTLED:
            break
    return factor
