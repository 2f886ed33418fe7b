plant: plant.yaml
campaign: [historian.csv, lims.csv]
stages:
  isolate:
  account: {every: month, day_start: "06:00"}
