"""Getting datasets in and out: readers, writers, bundled examples and simulators."""

from meterwise.datasets.campaigns.reader import open_campaign
from meterwise.datasets.campaigns.simulator import Fault, simulate_campaign
from meterwise.datasets.plants.reader import open_plant
from meterwise.datasets.plants.simulator import simulate_plant

__all__ = ["Fault", "open_campaign", "open_plant", "simulate_campaign", "simulate_plant"]
