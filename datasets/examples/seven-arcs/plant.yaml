# The example of Maquin, Luong and Ragot, "Observability analysis and sensor placement" (1994).
# The graph is rebuilt from their text.
name: seven arcs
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
