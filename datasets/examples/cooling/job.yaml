description: The readings are simulated, with no fault.
plant: plant.yaml
campaign: readings.csv
stages:
  classify: {}
  reconcile: {}
  isolate: {}
