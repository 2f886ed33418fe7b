"""Getting datasets in and out: readers, writers, bundled examples and simulators."""

from meterwise.datasets.campaigns.field import FieldConditions
from meterwise.datasets.campaigns.reader import open_campaign
from meterwise.datasets.campaigns.simulator import Fault, simulate_campaign
from meterwise.datasets.plants.reader import open_plant
from meterwise.datasets.plants.simulator import simulate_plant
from meterwise.datasets.structures.reader import open_structure
from meterwise.datasets.structures.records import open_records
from meterwise.datasets.structures.simulator import simulate_records

__all__ = [
    "Fault",
    "FieldConditions",
    "open_campaign",
    "open_plant",
    "open_records",
    "open_structure",
    "simulate_campaign",
    "simulate_plant",
    "simulate_records",
]
