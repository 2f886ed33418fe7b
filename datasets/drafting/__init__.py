"""Drafts of a plant, from a sketch, a simulation or a file of readings."""
