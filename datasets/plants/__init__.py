"""From a plant file to a plant dataset."""
