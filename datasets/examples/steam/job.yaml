description: >-
  The readings are simulated. The load moves about every two days, N5 and N11 hold up 2 h and 1 h of
  their throughput, each meter has a small calibration error, and 2 % are gaps. There are four
  faults: F_S12 reads 10 high on 11-17 January, F_S21 drifts down to -18 on 20-25 January, F_S6 is
  frozen on 5 January, and F_S14 has a spike at noon on 28 January.
plant: plant.yaml
campaign: readings.csv
stages:
  classify: {}
  reconcile: {}
  isolate: {}
  precision: {}
  reliability: {failure_rate: 0.1}
  placement: {objective: precision, budget: 4000, designs: 5, failure_rate: 0.1}
