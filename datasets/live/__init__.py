"""Fetching readings from a historian into files, which are then read as any others are."""
