"""Findings: what each dataset shows, worded in plain sentences."""
