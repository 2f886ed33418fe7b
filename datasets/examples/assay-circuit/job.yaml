description: >-
  The readings are simulated, with two faults: the assay c1_S5 reads 0.8 high on 5-8 January, and the
  flow meter F_S12 reads 1.3 low on 13-16 January.
plant: plant.yaml
campaign: readings.csv
stages:
  classify: {}
  reconcile: {}
  isolate: {}
  precision: {}
