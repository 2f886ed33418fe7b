description: >-
  A simulated month of a fuel terminal. The gantry loses 0.6 % of what it loads, and the transfer
  meter is out for three days.
plant: plant.yaml
campaign: {path: readings.csv, timezone: Europe/Amsterdam}
stages:
  account: {every: month, day_start: "06:00"}
