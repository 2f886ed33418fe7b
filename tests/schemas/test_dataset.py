"""Validating datasets against their schemas."""

import numpy as np
import pytest

from meterwise.schemas import CAMPAIGN, CLASSIFY, PLANT, RECONCILE, InputError
from meterwise.stages import classify, reconcile
from support.plants import campaign_of, splitter


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        (
            "sensor_sd_absolute",
            -1.0,
            r'"sensor_sd_absolute" in the plant must be at least 0. This fails once, at B',
        ),
        ("sensor_gain", np.inf, "must be finite"),
        ("sensor_gain", np.nan, "sensor_gain"),
        ("sensor_variable", "nothing", 'labels from "variable"'),
        ("term_balance", "nowhere", 'labels from "balance"'),
    ],
)
def test_an_edited_plant_is_checked_at_the_stage_boundary(name, value, message, lazy):
    plant = splitter()
    plant[name][1] = value
    with pytest.raises(InputError, match=message):
        classify(plant.chunk() if lazy else plant)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda campaign: campaign.rename(reading="value"), "reading"),
        (lambda campaign: campaign.assign_coords(sensor=["A", "B", "A"]), "no name twice"),
        (lambda campaign: campaign.astype(str), "of type float"),
        (lambda campaign: campaign.isel(time=0), "dim"),
        (lambda campaign: campaign.chunk().astype(bool), "of type float"),
    ],
)
def test_a_malformed_campaign_is_refused(spoil, message):
    plant = splitter()
    with pytest.raises(InputError, match=message):
        reconcile(plant, spoil(campaign_of(plant, [100, 60, 40])))


def test_results_are_held_to_their_schemas():
    plant = splitter()
    result = reconcile(plant, campaign_of(plant, [100, 60, 40]))
    result["sd"][0, 2] = -1e-30
    with pytest.raises(InputError, match="0 / bottom"):
        RECONCILE.validate(result)
    classes = classify(plant)
    classes["category"][0] = "observable"
    with pytest.raises(InputError, match="must be one of"):
        CLASSIFY.validate(classes)


def test_the_pandera_model_carries_dims_unit_and_description():
    rate = PLANT.model.data_vars["sensor_failure_rate"]
    assert (rate.dims, rate.metadata["unit"]) == (("sensor",), "1/year")
    assert "usable" in CAMPAIGN.model.data_vars["reading"].description


def test_a_path_in_place_of_a_dataset_is_a_type_error():
    with pytest.raises(TypeError, match="expected a plant dataset"):
        classify("plant.yaml")
