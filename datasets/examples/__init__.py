"""The bundled examples: a plant file each, written out with a job file and simulated readings."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from meterwise.datasets.campaigns.simulator import Fault, simulate_campaign
from meterwise.datasets.plants.reader import open_plant
from meterwise.datasets.text import require_folder
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import Problem, raise_problems

_JOB = """\
# {story}
plant: plant.yaml
campaign: readings.csv
stages:
  classify: {{}}
  reconcile: {{}}
  isolate: {{}}
"""


class Example(NamedTuple):
    """`story` declares how the readings were made."""

    folder: str
    rows: int
    gaps: float
    faults: tuple[Fault, ...]
    story: str


PLATFORM_STORY = "36 ways to put 2 to 4 sensors on two legs of a platform, under 4 excitations."
STARTER = Example("cooling", 48, 0.0, (), "The readings are simulated, with no fault.")
DEMO = Example(
    "steam",
    720,
    0.02,
    (Fault("F_S12", 10.0, start=240, stop=408),),
    "The readings are simulated, with 2 % gaps and one fault: F_S12 reads 10 high, 11-17 January.",
)


def write_example(example: Example, folder: Path) -> Path:
    """Write an example's files and return its job file. It never replaces a file that differs."""
    source = Path(__file__).parent / example.folder / "plant.yaml"
    plant = open_plant(source)
    campaign = simulate_campaign(plant, example.rows, gaps=example.gaps, faults=example.faults)
    readings = pd.DataFrame(
        campaign["reading"].to_numpy(), campaign.indexes["time"], texts(plant["sensor_column"])
    )
    files = {
        folder / "plant.yaml": source.read_text("utf-8").encode(),
        folder / "job.yaml": _JOB.format(story=example.story).encode(),
        folder / "readings.csv": readings.to_csv(float_format="%.5g", lineterminator="\n").encode(),
    }
    return _write(folder, files)


def write_platform(folder: Path) -> Path:
    """Write the paper's study of the platform, and return its job file."""
    source = Path(__file__).parent / "platform"
    names = ("structure.yaml", "job.yaml")
    return _write(
        folder, {folder / one: (source / one).read_text("utf-8").encode() for one in names}
    )


def _write(folder: Path, files: dict[Path, bytes]) -> Path:
    raise_problems(
        Problem("this file exists, and would be lost", "Choose another folder.", str(path))
        for path, content in files.items()
        if path.exists() and (path.is_dir() or path.read_bytes() != content)
    )
    require_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        path.write_bytes(content)
    return folder / "job.yaml"
