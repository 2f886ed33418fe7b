description: >-
  A simulated week of a heat and power plant. The feedwater meter reads 3 % high on the third and
  the fourth day.
plant: plant.yaml
campaign: readings.csv
stages:
  reconcile: {standard: vdi2048}
  isolate:
