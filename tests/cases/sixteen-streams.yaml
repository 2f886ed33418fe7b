# Alhaj-Dibo, Maquin and Ragot, "Data reconciliation: a robust approach using a contaminated
# distribution" (2008). The figures are those of the benchmark collection of do Valle, Kalid, Secchi
# and Kiperstok.
plant:
  name: sixteen-streams
  streams:
    S1: {to: N1, nominal: 25.0}
    S2: {from: N1, to: N2, nominal: 27.0}
    S3: {from: N2, to: N3, nominal: 22.0}
    S4: {from: N3, to: N1, nominal: 2.0}
    S5: {from: N3, to: N4, nominal: 20.0}
    S6: {from: N4, to: N5, nominal: 24.0}
    S7: {from: N5, to: N6, nominal: 14.0}
    S8: {from: N5, nominal: 10.0}
    S9: {from: N6, nominal: 10.0}
    S10: {from: N6, to: N4, nominal: 4.0}
    S11: {from: N2, to: N7, nominal: 5.0}
    S12: {from: N7, to: N8, nominal: 7.0}
    S13: {from: N7, to: N8, nominal: 1.0}
    S14: {from: N8, to: N9, nominal: 8.0}
    S15: {from: N9, nominal: 5.0}
    S16: {from: N9, to: N7, nominal: 3.0}
  sensors:
    F_S1: {measures: S1, sd: 1.0}
    F_S2: {measures: S2, sd: 1.325}
    F_S3: {measures: S3, sd: 1.46}
    F_S4: {measures: S4, sd: 0.2}
    F_S5: {measures: S5, sd: 0.916}
    F_S6: {measures: S6, sd: 1.101}
    F_S7: {measures: S7, sd: 1.04}
    F_S8: {measures: S8, sd: 0.472}
    F_S9: {measures: S9, sd: 0.401}
    F_S10: {measures: S10, sd: 0.207}
    F_S11: {measures: S11, sd: 0.3}
    F_S12: {measures: S12, sd: 0.328}
    F_S13: {measures: S13, sd: 0.052}
    F_S14: {measures: S14, sd: 0.369}
    F_S15: {measures: S15, sd: 0.25}
    F_S16: {measures: S16, sd: 0.385}
readings: {F_S1: 24.7, F_S2: 26.5, F_S3: 29.2, F_S4: 1.8, F_S5: 18.32, F_S6: 22.02, F_S7: 20.8,
  F_S8: 9.43, F_S9: 8.01, F_S10: 4.14, F_S11: 6.0, F_S12: 6.56, F_S13: 1.04, F_S14: 7.38,
  F_S15: 4.99, F_S16: 7.69}
expected:
  estimate: {S1: 23.936566, S2: 25.898546, S3: 21.298306, S4: 1.9619807, S5: 19.336326, S6: 23.695557,
    S7: 13.771102, S8: 9.9244548, S9: 9.4118707, S10: 4.3592313, S11: 4.6002399, S12: 7.824828,
    S13: 1.07179, S14: 8.896618, S15: 4.6002399, S16: 4.296378}
