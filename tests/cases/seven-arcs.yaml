# Maquin, Luong and Ragot, "Observability analysis and sensor placement" (1994). The graph and its
# cycles are rebuilt from the text.
plant:
  name: seven-arcs
  streams:
    q1: {to: A}
    q2: {from: A, to: C}
    q3: {from: A, to: B}
    q4: {from: D, to: C}
    q5: {from: B, to: C}
    q6: {from: C}
    q7: {from: B, to: D}
  sensors:
    F1: {measures: q1, sd: 1, failure_rate: 1}
    F3: {measures: q3, sd: 1, failure_rate: 1}
    F5: {measures: q5, sd: 1, failure_rate: 1}
    F6: {measures: q6, sd: 1, failure_rate: 1}
    F7: {measures: q7, sd: 1, failure_rate: 1}
  required: [q1, q3, q5, q6, q7]
expected:
  with_sensors_on_q1_q2_q3:
    redundant: [q1, q2, q3]
    deducible: [q6]
    unobservable: [q4, q5, q7]
  cycles:
  - [1, 2, 6]
  - [2, 3, 5]
  - [4, 5, 7]
  - [1, 3, 5, 6]
  - [2, 3, 4, 7]
  - [1, 3, 4, 6, 7]
# At one failure a year, as the paper prints them.
reliability:
  tolerated: [1, 5, 6]
  mttf: 0.65
  mttf_without_redundancy: 0.2
  pairs_that_complete_q1:
  - [2, 4]
  - [2, 5]
  - [2, 7]
  - [3, 4]
  - [3, 5]
  - [3, 7]
  - [4, 5]
  - [5, 7]
