# Serth and Heenan, "Gross error detection and data reconciliation in steam-metering systems"
# (1986). The figures are those of the benchmark collection of do Valle, Kalid, Secchi and
# Kiperstok.
plant:
  name: steam-metering
  streams:
    S1: {from: N3, to: N1, nominal: 0.8606808}
    S2: {from: N6, to: N1, nominal: 1.00094912}
    S3: {from: N1, to: N5, nominal: 111.81890702}
    S4: {to: N1, nominal: 109.9572771}
    S5: {from: N2, to: N3, nominal: 53.27107358}
    S6: {from: N2, to: N6, nominal: 112.27080526}
    S7: {from: N7, to: N2, nominal: 2.33058899}
    S8: {from: N11, to: N2, nominal: 164.04576714}
    S9: {from: N2, nominal: 0.83447729}
    S10: {from: N3, to: N4, nominal: 52.41039278}
    S11: {from: N5, to: N4, nominal: 14.86080496}
    S12: {from: N4, to: N9, nominal: 67.27119775}
    S13: {from: N6, to: N5, nominal: 111.26985614}
    S14: {from: N5, to: N7, nominal: 91.84874961}
    S15: {from: N5, to: N8, nominal: 60.00338999}
    S16: {from: N5, to: N9, nominal: 23.64200271}
    S17: {from: N5, nominal: 32.73381589}
    S18: {from: N8, to: N7, nominal: 16.21535962}
    S19: {from: N7, to: N10, nominal: 7.88363212}
    S20: {from: N7, to: N11, nominal: 10.51482185}
    S21: {from: N7, nominal: 87.33506627}
    S22: {from: N9, to: N8, nominal: 5.45138728}
    S23: {from: N8, to: N10, nominal: 2.60899175}
    S24: {from: N8, nominal: 46.6304259}
    S25: {from: N9, nominal: 85.46181318}
    S26: {from: N10, to: N11, nominal: 81.30118972}
    S27: {to: N10, nominal: 70.80856585}
    S28: {to: N11, nominal: 72.22975557}
  sensors:
    F_S1: {measures: S1, sd: 0.0215}
    F_S2: {measures: S2, sd: 0.025}
    F_S3: {measures: S3, sd: 2.7955}
    F_S4: {measures: S4, sd: 2.749}
    F_S5: {measures: S5, sd: 1.33175}
    F_S6: {measures: S6, sd: 2.80675}
    F_S7: {measures: S7, sd: 0.058}
    F_S8: {measures: S8, sd: 4.10125}
    F_S9: {measures: S9, sd: 0.02075}
    F_S10: {measures: S10, sd: 1.31025}
    F_S11: {measures: S11, sd: 0.3715}
    F_S12: {measures: S12, sd: 1.68175}
    F_S13: {measures: S13, sd: 2.78175}
    F_S14: {measures: S14, sd: 2.2965}
    F_S15: {measures: S15, sd: 1.5}
    F_S16: {measures: S16, sd: 0.591}
    F_S17: {measures: S17, sd: 0.81825}
    F_S18: {measures: S18, sd: 0.40575}
    F_S19: {measures: S19, sd: 0.19625}
    F_S20: {measures: S20, sd: 0.2625}
    F_S21: {measures: S21, sd: 2.183}
    F_S22: {measures: S22, sd: 0.13625}
    F_S23: {measures: S23, sd: 0.06475}
    F_S24: {measures: S24, sd: 1.16575}
    F_S25: {measures: S25, sd: 2.1365}
    F_S26: {measures: S26, sd: 2.033}
    F_S27: {measures: S27, sd: 1.76975}
    F_S28: {measures: S28, sd: 1.80575}
readings: {F_S1: 0.8753328905, F_S2: 0.98946608, F_S3: 108.4261945, F_S4: 107.7990548, F_S5: 50.1493888,
  F_S6: 110.3271887, F_S7: 2.201101438, F_S8: 165.7786875, F_S9: 0.8213193018, F_S10: 51.77872679,
  F_S11: 14.75715323, F_S12: 67.18287593, F_S13: 107.7343181, F_S14: 89.85492447, F_S15: 58.55412705,
  F_S16: 23.25819639, F_S17: 31.87940818, F_S18: 15.84251017, F_S19: 7.919534181, F_S20: 10.12979184,
  F_S21: 91.04717889, F_S22: 5.555003801, F_S23: 2.471112519, F_S24: 44.6871002, F_S25: 81.65622454,
  F_S26: 82.83903727, F_S27: 70.68520709, F_S28: 72.91336388}
expected:
  estimate: {S1: 0.8747574, S2: 0.9892059, S3: 109.1902, S4: 107.3262, S5: 52.00866, S6: 112.031,
    S7: 2.19709, S8: 162.6638, S9: 0.8212686, S10: 51.13391, S11: 14.76092, S12: 65.89483,
    S13: 111.0418, S14: 92.59158, S15: 57.91524, S16: 23.10888, S17: 31.85533, S18: 15.97531,
    S19: 7.8989, S20: 10.06241, S21: 88.40849, S22: 5.557647, S23: 2.47207, S24: 45.02551,
    S25: 83.44606, S26: 81.06979, S27: 70.69882, S28: 71.53161}
# One snapshot, one bias of 2 to 7 sd, 0.1 false alarms per clean snapshot. Power is by meter.
single_bias_study:
  sd: [0.0215, 0.025, 2.7955, 2.749, 1.33175, 2.80675, 0.058, 4.10125, 0.02075, 1.31025, 0.3715,
    1.68175, 2.78175, 2.2965, 1.5, 0.591, 0.81825, 0.40575, 0.19625, 0.2625, 2.183, 0.13625,
    0.06475, 1.16575, 2.1365, 2.033, 1.76975, 1.80575]
  power: [0.0044, 0.004, 0.6712, 0.6716, 0.6588, 0.7244, 0.004, 0.7788, 0.0028, 0.6712, 0.0416,
    0.7328, 0.7028, 0.636, 0.5408, 0.0616, 0.0496, 0.0392, 0.006, 0.0076, 0.59, 0.0068, 0.002,
    0.3568, 0.6916, 0.6676, 0.5672, 0.4376]
# At one failure a year, by a separate count of the tolerated failures.
reliability:
  tolerated: [1, 28, 378, 3257, 19957, 91560, 321880, 870033, 1779323, 2635343, 2559193, 1243845]
  mttf: 0.3688718116
