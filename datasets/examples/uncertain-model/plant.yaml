# Section 5 of Alhaj-Dibo, Maquin and Ragot, "Data reconciliation using interval analysis" (2003).
name: uncertain model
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
equations:
  R1: "[0.98, 1.02] * x1 - [0.99, 1.01] * x2 - x4 + [0.98, 1.02] * x6 = 0"
  R2: "[0.99, 1.01] * x2 + x7 - [0.95, 1.05] * x8 = 0"
  R3: "x4 - [0.99, 1.01] * x5 - x7 = 0"
  R4: "[0.99, 1.01] * x5 - x3 - [0.98, 1.02] * x6 = 0"
  R5: "x3 - [0.9, 1.1] * x9 - x10 = 0"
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
