plant: plant.yaml
campaign: [scada.csv, reads.csv]
stages:
  isolate:
  account: {every: month}
