plant: plant.yaml
campaign: {path: [historian.csv, lims.csv], period: 12h, day_start: "06:00"}
stages:
  isolate:
  account: {every: month, day_start: "06:00"}
