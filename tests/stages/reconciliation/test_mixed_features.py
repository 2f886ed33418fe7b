"""Wherever features meet, the textbook's rows and the account are those of a dense oracle."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
import xarray as xr

from meterwise.datasets import open_campaign, open_plant
from meterwise.stages import account, isolate, reconcile
from support.dense_campaign import DenseFit
from support.mixed_plants import DAYS, FEATURES, ROW_HOURS, MixedPlant

SEEDS = range(30)


def opened(mixed):
    plant = open_plant(mixed.spec)
    return plant, open_campaign(mixed.readings, plant).compute()


def correlation(mixed, one, other):
    if mixed.pair and {one, other} == set(mixed.pair[:2]):
        return mixed.pair[2]
    return float(one == other)


def assert_agree(found, found_sd, expected, expected_sd, share):
    """Values and sd agree to a share of the sd. An exact value has to agree to nine digits."""
    assert np.isnan(found).tolist() == np.isnan(expected).tolist()
    allowed = share * expected_sd + 1e-9 * np.nanmax(abs(expected))
    assert np.nanmax(abs(found - expected) / allowed) <= 1
    assert np.nanmax(abs(found_sd - expected_sd) / allowed) <= 1


def test_every_two_features_meet():
    met = Counter(pair for seed in SEEDS for pair in combinations(MixedPlant(seed).features, 2))
    assert set(met) == set(combinations(FEATURES, 2))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_textbook_rows(seed):
    mixed = MixedPlant(seed)

    def covariance(one, rows, other, other_rows):
        sd, other_sd = (
            np.hypot(mixed.meters[name].sd, mixed.meters[name].systematic) for name in (one, other)
        )
        same_row = rows[:, None] == other_rows
        return correlation(mixed, one, other) * np.outer(sd[rows], other_sd[other_rows]) * same_row

    names = list(mixed.truth)
    limit = (lambda x: x[mixed.limited[0]], mixed.limited[1]) if mixed.limited else ()
    fit = DenseFit(mixed, dict.fromkeys(mixed.meters, True), covariance)
    expected = fit.of(lambda x: np.concatenate([x[name] for name in names]), *limit)

    result = reconcile(*opened(mixed), standard="textbook").sel(variable=names)
    found = (result[name].to_numpy().T.ravel() for name in ("estimate", "sd"))
    # A nonlinear row is solved to a thousandth of its sd.
    assert_agree(*found, *expected, 1e-3 if "components" in mixed.features else 1e-6)


def rows_that_end_a_stretch(mixed):
    """An account reads a stock only where a day ends, or where a flow meter comes or goes."""
    states = [mixed.day]
    for name, meter in mixed.meters.items():
        if meter.variable in mixed.spec["streams"]:
            states += [np.isnan(meter.value), meter.calibration]
            states += [meter.sd] if name == "twin" else []
    return np.append((np.diff(np.array(states, float)) != 0).any(axis=0), True)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_account(seed):
    mixed = MixedPlant(seed)

    def covariance(one, rows, other, other_rows):
        first, second = mixed.meters[one], mixed.meters[other]
        random = np.outer(first.sd[rows], second.sd[other_rows]) * (rows[:, None] == other_rows)
        lasting = np.outer(first.systematic[rows], second.systematic[other_rows])
        lasting *= first.calibration[rows, None] == second.calibration[other_rows]
        return correlation(mixed, one, other) * (random + lasting)

    def by_day(values):
        return np.array([values[mixed.day == day].sum() * ROW_HOURS for day in range(DAYS)])

    streams = list(mixed.spec["streams"])

    def wanted(x):
        figures = [by_day(x[name]) for name in streams]
        if mixed.stored:
            figures.append(x[f"{mixed.stored}.inventory"][np.diff(mixed.day, append=DAYS) > 0][1:])
        if "components" in mixed.features:
            figures += [by_day(x[name] * x[f"{name}.Cu"] / 100) for name in streams]
        return np.concatenate(figures)

    used = {
        name: rows_that_end_a_stretch(mixed) if meter.variable.startswith("N") else True
        for name, meter in mixed.meters.items()
    }
    limit = (lambda x: by_day(x[mixed.limited[0]]) / 24, mixed.limited[1]) if mixed.limited else ()
    expected = DenseFit(mixed, used, covariance).of(wanted, *limit)

    result = account(*opened(mixed), every="day", set_aside=False)
    found = []
    for ending in ("", "_sd"):
        tables = [result[f"total{ending}"].sel(variable=streams), result[f"closing{ending}"]]
        if "components" in mixed.features:
            tables.append(result[f"component_total{ending}"].sel(variable=streams, component="Cu"))
        found.append(np.concatenate([table.to_numpy().T.ravel() for table in tables]))
    # An account weighs the rows of a stretch alike. The oracle's weights follow the flow, which
    # varies by 2 %, wherever there is a product or a percentage.
    is_exact = not {"components", "tickets", "amounts"} & set(mixed.features)
    assert_agree(*found, *expected, 1e-4 if is_exact else 0.1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_few_sound_rows_get_the_textbook_s_numbers_by_default(seed):
    plant, campaign = opened(MixedPlant(seed))
    diagnosis = isolate(plant, campaign, alpha=1e-6)
    assert not diagnosis.sizes["episode"]

    default = reconcile(plant, campaign, diagnosis)
    textbook = reconcile(plant, campaign, standard="textbook")
    xr.testing.assert_allclose(default[["estimate", "sd"]], textbook[["estimate", "sd"]])
    # Where a limit holds a nonlinear row, the two linearise their tests a little apart.
    is_free = (textbook["at_bound"] == 0).all("variable") if "at_bound" in textbook else True
    xr.testing.assert_allclose(
        default[["z", "chi2"]].where(is_free), textbook[["z", "chi2"]].where(is_free), atol=1e-4
    )
    names = ["total", "total_sd", "loss", "loss_sd"]
    default = account(plant, campaign, diagnosis, every="day")[names]
    as_read = account(plant, campaign, every="day", set_aside=False)[names]
    xr.testing.assert_allclose(default, as_read)
