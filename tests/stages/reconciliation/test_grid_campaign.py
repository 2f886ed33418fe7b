"""A real campaign: 241 hours of US electricity balances, against the dense oracle."""

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from support.dense import assert_row_agrees, reconcile_row
from support.plants import SHARED, needs_shared


@needs_shared
def test_every_hour_agrees_with_the_oracle(meterwise):
    folder = SHARED / "data" / "grid"
    readings = folder / "E_raw_2021-07-10_2021-07-20.csv"
    meterwise("reconcile", folder / "plant.yaml", readings, "--standard", "textbook", "-o", "out")
    result = xr.open_zarr("out/reconcile.zarr").load()

    spec = yaml.safe_load((folder / "plant.yaml").read_text())
    streams, sensors = spec["streams"], spec["sensors"]
    assert {sensor["sd"] for sensor in sensors.values()} == {"1% + 5"}
    nodes = sorted({node for stream in streams.values() for node in stream.values()})
    matrix = np.array(
        [
            [
                (stream.get("to") == node) - (stream.get("from") == node)
                for stream in streams.values()
            ]
            for node in nodes
        ]
    )
    reads = np.array(
        [
            [sensor.get("gain", 1) * (sensor["measures"] == name) for name in streams]
            for sensor in sensors.values()
        ]
    )
    table = pd.read_csv(readings)[list(sensors)].to_numpy()
    assert len(table) == result.sizes["time"] == 241
    for row, reading in enumerate(table):
        covariance = np.diag((0.01 * np.abs(np.nan_to_num(reading)) + 5) ** 2)
        expected = reconcile_row(matrix, np.zeros(len(nodes)), reads, reading, covariance)
        assert_row_agrees(result, row, expected, size=1000)
