"""On plants that are never steady, the default is better than the readings, and its sd honest."""

import pytest

from support.moving_plants import SCENARIOS, mean_scores


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_default_beats_the_readings_and_covers_the_truth(name):
    # Four campaigns scatter more than the ten of benchmarks.one_answer, which holds the targets.
    scores = mean_scores(name, seed=0, count=4)
    assert scores["ratio"] < 1
    assert scores["worst"] < 1.5
    assert scores["cover"] > 0.85
    assert scores["total_cover"] > 0.75
