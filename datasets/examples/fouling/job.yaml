description: >-
  Three simulated months of a crude preheat train. The exchanger E2 loses 12 % of its UA, and E1 stays
  clean. The thermometer TI-5 reads 6 K high from 10 to 14 February.
plant: plant.yaml
campaign: readings.csv
stages:
  isolate:
  reconcile:
