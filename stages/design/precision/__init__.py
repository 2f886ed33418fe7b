"""How precise the estimates are, and how that depends on each sensor."""
