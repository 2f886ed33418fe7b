"""The fit of the parameters, which many rows share."""
