# Kantor, course CBE40455, adapted from Narasimhan and Jordache, "Data Reconciliation and Gross
# Error Detection" (2000), chapter 1.
plant:
  name: bypass-bounded
  streams:
    S1: {to: N1}
    S2: {from: N1, to: N2}
    S3: {from: N1, to: N3}
    S4: {from: N2, to: N4}
    S5: {from: N3, to: N4}
    S6: {from: N4}
  sensors:
    F_S1: {measures: S1, bound: 1.75}
    F_S2: {measures: S2, bound: 1.75}
    F_S4: {measures: S4, bound: 1.75}
    F_S5: {measures: S5, bound: 1.75}
    F_S6: {measures: S6, bound: 1.75}
readings: {F_S1: 101.91, F_S2: 68.45, F_S4: 64.2, F_S5: 36.44, F_S6: 98.88}
expected:
  faulty: [F_S2]
