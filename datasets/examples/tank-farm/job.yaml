description: >-
  The readings are simulated, with 1 % gaps and three faults: T1 leaks 4 m3/h on 6-10 January, FI-5
  reads 3 high on 15-18 January, and the level LI-2 has a spike at noon on 13 January.
plant: plant.yaml
campaign: readings.csv
stages:
  classify: {}
  reconcile: {}
  isolate: {}
  precision: {}
