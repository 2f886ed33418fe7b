"""Best estimates of the true values from a campaign of readings."""
