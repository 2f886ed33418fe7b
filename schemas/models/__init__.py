"""The datasets that stages take in: a plant and its campaign, a structure and its records."""
