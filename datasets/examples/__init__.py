"""The bundled examples: a folder each, written out with any readings that it simulates."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.datasets.campaigns.field import FieldConditions
from meterwise.datasets.campaigns.simulator import Fault, simulate_campaign
from meterwise.datasets.examples.fouling_season import fouling_season
from meterwise.datasets.examples.terminal_month import terminal_month
from meterwise.datasets.plants.reader import open_plant
from meterwise.datasets.plants.tables import as_tables, csv_bytes, workbook_bytes
from meterwise.datasets.results.moving import whole_file
from meterwise.datasets.structures.reader import open_structure
from meterwise.datasets.structures.simulator import simulate_records
from meterwise.datasets.text import require_folder
from meterwise.datasets.yaml_text import read_yaml
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import Problem, raise_problems
from meterwise.schemas.models.plant import has_no_column

_HERE = Path(__file__).parent

EXAMPLES = {
    "steam": "a steam network with four faulty meters",
    "terminal": "a fuel terminal's month, with a small real loss",
    "power-cycle": "a heat and power plant, with steam tables (needs the extra steam)",
    "gas-station": "a gas metering station with orifices (needs the extra gas)",
    "fouling": "a train of exchangers, of which one fouls",
    "tank-farm": "tanks with a leak and a bad gauge",
    "assay-circuit": "a mineral circuit with assays",
    "outages": "a sweep over meters that are out of service",
    "seven-arcs": "where to put meters on a small network",
    "uncertain-model": "bounded errors, and coefficients that are intervals",
    "four-masses": "a vibrating structure in which a spring weakens",
    "platform": "where to put sensors on a structure",
}
"""What each example shows."""


def _csv(table: pd.DataFrame, digits: int = 5) -> str:
    return table.to_csv(float_format=f"%.{digits}g", lineterminator="\n")


def _readings(
    folder: Path, rows: int, *faults: Fault, gaps: float = 0.0, seed: int = 0
) -> dict[str, str]:
    plant = open_plant(folder / "plant.yaml")
    return _as_file(plant, simulate_campaign(plant, rows, gaps=gaps, faults=faults, seed=seed))


def _as_file(plant: xr.Dataset, campaign: xr.Dataset) -> dict[str, str]:
    columns = texts(plant["sensor_column"])
    table = pd.DataFrame(campaign["reading"].to_numpy(), campaign.indexes["time"], columns)
    return {"readings.csv": _csv(table.loc[:, ~has_no_column(plant)])}


def _steam(folder: Path) -> dict[str, str]:
    """Simulate a month of the steam network, with four faults and a real plant's conditions."""
    faults = (
        Fault("F_S12", 10.0, 240, 408),
        Fault("F_S21", -18.0, 456, 600, "drift"),
        Fault("F_S6", 0.0, 96, 120, "frozen"),
        Fault("F_S14", 40.0, 660, 661),
    )
    # The plant file does not state this hold-up, so that isolate has it to learn.
    nodes = {"N5": {"lag": "2h"}, "N11": {"delay": "1h"}}
    plant = open_plant({**read_yaml(folder / "plant.yaml")[0], "nodes": nodes})
    conditions = FieldConditions(moves=14, calibration=0.4)
    campaign = simulate_campaign(plant, 720, gaps=0.02, faults=faults, conditions=conditions)
    return _as_file(plant, campaign)


def _tank_farm(folder: Path) -> dict[str, str]:
    """Simulate twenty days of the tank farm, with a leak, a biased meter and a spike in a level."""
    faults = (
        Fault("T1", 4, 120, 240, "leak"),
        Fault("FI-5", 3, 336, 432),
        Fault("LI-2", 150, 300, 301),
    )
    return _readings(folder, 480, *faults, gaps=0.01)


def _four_masses(folder: Path) -> dict[str, str]:
    """Simulate 40 healthy minutes, and then 20 in which the second spring is 4 % weaker."""
    simulate = partial(
        simulate_records, open_structure(folder / "structure.yaml"), sensors=["D1", "D2"]
    )
    parts = simulate(48_000), simulate(24_000, seed=1, damage={"k2": 0.04})
    signal = np.vstack([records["signal"] for records in parts])
    time = pd.Index(np.arange(len(signal)) / 20, name="time (s)")
    return {"records.csv": _csv(pd.DataFrame(signal, time, ["D1", "D2"]), 6)}


_MADE: dict[str, Callable[[Path], dict[str, str]]] = {
    "cooling": lambda folder: _readings(folder, 48),
    "steam": _steam,
    "outages": lambda folder: {"plant.yaml": (_HERE / "steam" / "plant.yaml").read_text("utf-8")},
    "assay-circuit": lambda folder: _readings(
        folder, 480, Fault("c1_S5", 0.8, 96, 192), Fault("F_S12", -1.3, 288, 384), seed=1
    ),
    "tank-farm": _tank_farm,
    "terminal": lambda folder: {
        "readings.csv": _csv(terminal_month(open_plant(folder / "plant.yaml")), 6)
    },
    "power-cycle": lambda folder: _readings(folder, 168, Fault("FT-101", 1.03, 48, 96, "gain")),
    "gas-station": lambda folder: _readings(folder, 336, Fault("PT-101", 1.5, 120, 216)),
    "fouling": lambda folder: {
        "readings.csv": _csv(fouling_season(open_plant(folder / "plant.yaml")))
    },
    "four-masses": _four_masses,
}
"""For each example, what makes the files that are not kept in its folder."""


def example_files(name: str) -> dict[str, bytes]:
    """Return the content of an example's files, by name."""
    folder = _HERE / name
    files = {
        path.name: path.read_text("utf-8") for path in sorted(folder.iterdir()) if path.is_file()
    }
    files |= _MADE[name](folder) if name in _MADE else {}
    return {file: text.encode() for file, text in files.items()}


def template_files(format: str) -> dict[str, bytes]:
    """Return files to start from, with the plant as "yaml", "xlsx" or "csv"."""
    files = example_files("cooling")
    if format == "yaml":
        return files
    del files["plant.yaml"]
    tables = as_tables(read_yaml(_HERE / "cooling" / "plant.yaml")[0])
    if format == "xlsx":
        name, plant = "plant.xlsx", {"plant.xlsx": workbook_bytes(tables)}
    else:
        name, plant = (
            "plant",
            {f"plant/{section}.csv": csv_bytes(rows) for section, rows in tables.items()},
        )
    return plant | files | {"job.yaml": files["job.yaml"].replace(b"plant.yaml", name.encode())}


def write_files(files: dict[str, bytes], folder: Path) -> None:
    """Write files into a folder. If one would replace a file that differs, none is written."""
    raise_problems(
        Problem("this file exists, and would be lost", "Choose another folder.", str(path))
        for name, content in files.items()
        if (path := folder / name).exists() and (path.is_dir() or path.read_bytes() != content)
    )
    require_folder(folder)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with whole_file(folder / name) as partial_file:
            partial_file.write_bytes(content)
