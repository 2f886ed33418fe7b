"""Fitting the error model to the rows, with the faults that are known so far taken out."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from meterwise.schemas.dataset import column
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.calibration import (
    NEARLY_ALL,
    calibrate,
    mean_row,
    own_error_factor,
    usual_size_sd,
)
from meterwise.stages.estimation.constants import (
    LEAST_WANDER,
    MIN_ROWS,
    NOISE_PAIRS,
    OWN_SCATTER_LAGS,
    QUIETEST,
    SETTLED,
    VARIANCE_STEPS,
    WANDER,
)
from meterwise.stages.estimation.doubt import Doubt
from meterwise.stages.estimation.error_model import Calibration, ErrorModel
from meterwise.stages.estimation.evidence import Evidence
from meterwise.stages.estimation.node_fit import learn_hold_up
from meterwise.stages.estimation.noise import Noise
from meterwise.stages.model.hold_up import HoldUp

_LOOSENED = 1.15
"""A test rests on some balances or meters if it widens by this factor once they are loose."""

_UNSETTLED_MARGIN = 3.0
"""Hold-up that is not allowed for is seldom above three times the least event: 18 sd of noise."""

_MUTED = 1.5
"""A test is muted if the doubt of the balances widens it by this factor."""

_BLURRED = 1.5**0.5
"""One that is widened by this factor says little of its meter's noise."""

_AS_STATED = 1.5**0.5
"""Noise within this factor of the stated sd is taken as stated."""

_SHOWN, _BY_CHANCE = 1.5, 0.0027
"""Calibration errors show if the chi-square is so many times what has this chance."""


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
    z = np.where(evidence.aside | _is_muted(evidence), np.nan, evidence.z)
    # A sample's evidence is spread thinly over its rows, and so is what its level may wander by.
    thinning = np.where(evidence.rests_on_samples, np.fmin(robust.size(z - robust.median(z)), 1), 1)
    wander = np.fmax(WANDER * np.minimum(lasting, thinning), LEAST_WANDER * thinning)
    noise = Noise.of(z, wander, evidence.rests_on_samples, _event_margin(evidence))
    if evidence.rests_on_samples.any():
        shared_by = evidence.own.shared_by
        rows = round(np.median(shared_by[shared_by > 1])) if (shared_by > 1).any() else 1
        noise = noise.by_samples(z, evidence.rests_on_samples, rows)
    evidence.errors = replace(evidence.errors, noise=noise)


def _event_margin(evidence: Evidence) -> Floats:
    """How much further than usual a run of each test must stand out, to be a plain event.

    A balance that holds something up, or has a tag that is seldom scanned, misses in runs by
    itself. A sample that is repeated in many rows is one outlier, and no run of them.
    """
    model = evidence.model
    errors = evidence.errors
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
    model = evidence.model
    doubt = evidence.errors.doubt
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
    model = evidence.model
    errors = evidence.errors
    if evidence.rows < MIN_ROWS or not errors.pooled:
        offsets = Calibration.none(model)._replace(fixed=errors.calibration.fixed)
        offsets.standing[:] = errors.calibration.standing
        return replace(errors, pooled=False, calibration=offsets)
    factor, noise_carry = own_noise(evidence)
    is_near = np.abs(np.log(factor)) < np.log(_AS_STATED)
    errors = replace(errors, sd_factor=np.where(is_near, 1.0, factor), noise_carry=noise_carry)

    # Calibration errors stay only if the mean row fails its test without them, or they are known.
    row = mean_row(evidence)
    calibration = errors.calibration
    sd = np.zeros(model.count)
    sd[: model.sensors] = errors.sd(row.sound[: model.sensors], testing=False)
    sd[: model.sensors] *= own_error_factor(evidence)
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
    whole = evidence.errors.sd_factor
    quick = sd_factors(evidence, 1, np.ones(whole.size))
    is_tested = ~np.isnan(evidence.z[:, : evidence.model.sensors]).all(axis=0)
    if not is_tested.any():
        return whole, 0.0
    shown = min(np.median((whole / quick)[is_tested]), 1 / np.median(quick[is_tested]))
    slowness = max(float(shown), 1.0)
    return np.clip(whole, quick, np.maximum(quick * slowness, 1.0)), 1 - slowness**-2


def _hold_up(evidence: Evidence, stated: HoldUp) -> HoldUp:
    """The stated hold-up, and that which the other nodes show in their imbalances."""
    model = evidence.model
    sensors = slice(model.sensors)
    plant = model.plant
    nodes = model.leak_balances
    unknown = np.isnan(column(plant, "balance_lag")[nodes])
    unknown &= ~np.isin(column(plant, "balance")[nodes], column(plant, "tank_node"))
    unknown &= ~evidence.rests_on_samples[model.sensors :]
    if evidence.rows < MIN_ROWS or not unknown.any():
        return stated
    reading = np.where(evidence.aside[:, sensors], np.nan, evidence.value[:, sensors])
    flows = evidence.errors.sides(reading)
    # A node's imbalance is not its own while a meter that it usually has is out.
    out = np.isnan(reading) & (np.isnan(reading).mean(axis=0) < NEARLY_ALL)
    flows.imbalance[out @ model.node_sensors.T > 0] = np.nan
    flows.imbalance[evidence.aside[:, model.sensors :] | ~evidence.follows[:, None]] = np.nan
    usual = robust.usual(reading)
    sd = np.nan_to_num(model.values(usual + model.reading_sd.random(usual)) - model.values(usual))
    return learn_hold_up(
        flows, np.sqrt(model.node_sensors.power(2) @ sd**2), evidence.follows, unknown, stated
    )


def _doubt(evidence: Evidence) -> Doubt:
    """What the balances miss beyond the noise and the hold-up."""
    model = evidence.model
    errors = evidence.errors
    sensors = model.sensors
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
    model = evidence.model
    errors = evidence.errors
    sensors = slice(model.sensors)
    lag = min(lag, evidence.rows // 16)
    if evidence.rows < MIN_ROWS:
        return factor
    first = np.unique(np.linspace(0, evidence.rows - lag - 1, NOISE_PAIRS).astype(np.int64))
    rows, place = np.unique([first, first + lag], return_inverse=True)
    earlier, later = place.reshape(2, -1)
    value = evidence.value[rows]
    sd = evidence.sd[rows]
    aside = evidence.aside[rows]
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
        judged = pairs >= MIN_ROWS / 2
        chance = 2 / np.sqrt(np.maximum(pairs, 1))  # how far chance alone moves log_sd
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
        moving = np.abs(np.log(wanted / factor)) > SETTLED / 2
        factor = wanted
        if moving.mean() < SETTLED:
            break
    return factor
