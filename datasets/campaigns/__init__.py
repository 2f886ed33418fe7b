"""From a file of readings to a campaign dataset."""
