description: The records of D1 and D2 are simulated. After 2,400 s, spring k2 has lost 4 %.
structure: structure.yaml
records: records.csv
stages:
  modes: {}
  monitor: {record_length: 300}
  placement: {sensors: 2, criterion: stiffness}
