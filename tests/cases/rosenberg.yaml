# Rosenberg, Mah and Iordache, "Evaluation of schemes for detecting and identifying gross errors in
# process data" (1987). The figures are those of the benchmark collection of do Valle, Kalid, Secchi
# and Kiperstok.
plant:
  name: rosenberg
  streams:
    S1: {to: N1, nominal: 5.0}
    S2: {from: N1, to: N2, nominal: 15.0}
    S3: {from: N2, to: N3, nominal: 15.0}
    S4: {from: N3, to: N1, nominal: 5.0}
    S5: {from: N3, to: N4, nominal: 10.0}
    S6: {from: N4, to: N1, nominal: 5.0}
    S7: {from: N4, nominal: 5.0}
  sensors:
    F_S1: {measures: S1, sd: 1.0}
    F_S2: {measures: S2, sd: 1.0}
    F_S3: {measures: S3, sd: 1.0}
    F_S4: {measures: S4, sd: 1.0}
    F_S5: {measures: S5, sd: 1.0}
    F_S6: {measures: S6, sd: 1.0}
    F_S7: {measures: S7, sd: 1.0}
readings: {F_S1: 5.026, F_S2: 14.722, F_S3: 14.721, F_S4: 4.968, F_S5: 10.088, F_S6: 5.131,
  F_S7: 4.835}
expected:
  estimate: {S1: 4.904952, S2: 14.79862, S3: 14.79862, S4: 4.813762, S5: 9.984857, S6: 5.079905,
    S7: 4.904952}
