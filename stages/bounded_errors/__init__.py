"""Guaranteed enclosures of the true values, under bounded errors and an uncertain model."""
