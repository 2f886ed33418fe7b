# Alhaj-Dibo, Maquin and Ragot, "Data reconciliation using interval analysis" (2003), section 5.
# R1, R3 and the signature x5 correct misprints. The hull and diagnoses are from separate LPs.
plant:
  name: uncertain-model
  variables:
    x1: {min: 0}
    x2: {min: 0}
    x3: {min: 0}
    x4: {min: 0}
    x5: {min: 0}
    x6: {min: 0}
    x7: {min: 0}
    x8: {min: 0}
    x9: {min: 0}
    x10: {min: 0}
  equations: {R1: '[0.98, 1.02] * x1 - [0.99, 1.01] * x2 - x4 + [0.98, 1.02] * x6 = 0', R2: '[0.99,
      1.01] * x2 + x7 - [0.95, 1.05] * x8 = 0', R3: 'x4 - [0.99, 1.01] * x5 - x7 = 0', R4: '[0.99,
      1.01] * x5 - x3 - [0.98, 1.02] * x6 = 0', R5: 'x3 - [0.9, 1.1] * x9 - x10 = 0'}
  sensors:
    y1: {measures: x1, bound: 10%}
    y2: {measures: x2, bound: 10%}
    y3: {measures: x3, bound: 15%}
    y4: {measures: x4, bound: 10%}
    y5: {measures: x5, bound: 15%}
    y6: {measures: x6, bound: 10%}
    y7: {measures: x7, bound: 25%}
    y8: {measures: x8, bound: 10%}
    y9: {measures: x9, bound: 10%}
    y10: {measures: x10, bound: 10%}
readings: {y1: 21.17, y2: 5.17, y3: 5.91, y4: 11.71, y5: 11.55, y6: 5.6, y7: 10.2, y8: 15.4, y9: 0.97,
  y10: 4.9}
expected:
  faulty: [y4]
  residual:
    R2: [-5.15, 6.1]
    R4: [-3.36, 3.6]
    R5: [-1.49, 1.7]
    R1+R3: [-9.28, 7.58]
    R1: [5.04, 15.04]
    R3: [-16.68, -5.09]
  signature:
    x1: [19.25, 23.52]
    x2: [4.7, 5.74]
    x3: [5.25, 6.63]
    x4: [18.1, 25.69]
    x6: [5.09, 6.22]
    x7: [8.16, 13.31]
    x8: [14.0, 17.11]
    x9: [0.88, 1.08]
    x10: [4.45, 5.44]
    x5: [10.04, 13.43]
  minimal_diagnoses_up_to_two:
  - [y4]
  - [y2, y7]
  hull:
    x1: [19.2455, 23.5222]
    x2: [4.7, 5.7444]
    x3: [5.2482, 6.63]
    x4: [18.1946, 25.6863]
    x5: [10.1359, 13.1077]
    x6: [5.0909, 6.2222]
    x7: [8.16, 13.3137]
    x8: [14.0, 17.1111]
    x9: [0.8818, 1.0778]
    x10: [4.4545, 5.4444]
