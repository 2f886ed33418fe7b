description: >-
  Two simulated weeks of a gas metering station. The pressure transmitter of run A reads 1.5 bar high
  from 6 to 9 January.
plant: plant.yaml
campaign: readings.csv
stages:
  isolate:
  reconcile:
  account: {every: week}
