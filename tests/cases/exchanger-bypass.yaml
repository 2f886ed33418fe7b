# Narasimhan and Jordache, "Data Reconciliation and Gross Error Detection" (2000). The figures are
# those of the benchmark collection of do Valle, Kalid, Secchi and Kiperstok.
plant:
  name: exchanger-bypass
  streams:
    S1: {to: N1, nominal: 100.0}
    S2: {from: N1, to: N2, nominal: 64.0}
    S3: {from: N1, to: N3, nominal: 36.0}
    S4: {from: N2, to: N4, nominal: 64.0}
    S5: {from: N3, to: N4, nominal: 36.0}
    S6: {from: N4, nominal: 100.0}
  sensors:
    F_S1: {measures: S1, sd: 1.0}
    F_S2: {measures: S2, sd: 1.0}
    F_S3: {measures: S3, sd: 1.0}
    F_S4: {measures: S4, sd: 1.0}
    F_S5: {measures: S5, sd: 1.0}
    F_S6: {measures: S6, sd: 1.0}
readings: {F_S1: 101.91, F_S2: 64.45, F_S3: 34.65, F_S4: 64.2, F_S5: 36.44, F_S6: 98.88}
expected:
  estimate: {S1: 100.22, S2: 64.5, S3: 35.72, S4: 64.5, S5: 35.72, S6: 100.22}
# One snapshot, one bias of 2 to 7 sd, 0.1 false alarms per clean snapshot. Power is by meter.
single_bias_study:
  sd: [1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
  power: [0.764, 0.768, 0.765, 0.766, 0.778, 0.754]
# At one failure a year, by a separate count of the tolerated failures.
reliability:
  tolerated: [1, 6, 15, 20, 12]
  mttf: 1.35
