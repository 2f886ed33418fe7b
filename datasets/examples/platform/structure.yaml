# The 18-mass platform of Basseville, Benveniste, Moustakides and Rougee (1987). Masses and
# excitations are from their table I. The paper prints no springs, damping or sampling rate, so
# those are chosen here.
name: platform
masses: {m1: 128, m2: 64, m3: 64, m4: 64, m5: 64, m6: 64, m7: 32, m8: 32, m9: 32, m10: 32,
  m11: 32, m12: 32, m13: 32, m14: 32, m15: 32, m16: 32, m17: 32, m18: 32}
springs:
  k1: {between: [m1, m7], stiffness: 40000}
  k2: {between: [m2, m8], stiffness: 43400}
  k3: {between: [m3, m9], stiffness: 43600}
  k4: {between: [m4, m10], stiffness: 40600}
  k5: {between: [m5, m11], stiffness: 37000}
  k6: {between: [m6, m12], stiffness: 36200}
  k7: {between: [m7, m13], stiffness: 58300}
  k8: {between: [m8, m14], stiffness: 63900}
  k9: {between: [m9, m15], stiffness: 65900}
  k10: {between: [m10, m16], stiffness: 62500}
  k11: {between: [m11, m17], stiffness: 56700}
  k12: {between: [m12, m18], stiffness: 54000}
  k13: {between: [m13, ground], stiffness: 75700}
  k14: {between: [m14, ground], stiffness: 83400}
  k15: {between: [m15, ground], stiffness: 87900}
  k16: {between: [m16, ground], stiffness: 85200}
  k17: {between: [m17, ground], stiffness: 77700}
  k18: {between: [m18, ground], stiffness: 72300}
  k19: {between: [m1, m2], stiffness: 18500}
  k20: {between: [m2, m3], stiffness: 20300}
  k21: {between: [m4, m5], stiffness: 21800}
  k22: {between: [m5, m6], stiffness: 21700}
  k23: {between: [m1, m4], stiffness: 20000}
  k24: {between: [m2, m5], stiffness: 18300}
  k25: {between: [m3, m6], stiffness: 18200}
  k26: {between: [m7, m8], stiffness: 19700}
  k27: {between: [m8, m9], stiffness: 21500}
  k28: {between: [m10, m11], stiffness: 21900}
  k29: {between: [m11, m12], stiffness: 20500}
  k30: {between: [m7, m10], stiffness: 18700}
  k31: {between: [m8, m11], stiffness: 18000}
  k32: {between: [m9, m12], stiffness: 19200}
  k33: {between: [m13, m14], stiffness: 21100}
  k34: {between: [m14, m15], stiffness: 22000}
  k35: {between: [m16, m17], stiffness: 21100}
  k36: {between: [m17, m18], stiffness: 19100}
  k37: {between: [m13, m16], stiffness: 18000}
  k38: {between: [m14, m17], stiffness: 18700}
  k39: {between: [m15, m18], stiffness: 20600}
damping_ratio: 0.02
sampling_rate: 38
excitations:
  Q1: {m1: 0.1, m2: 0.1, m3: 0.1, m4: 0.1, m5: 0.1, m6: 0.1, m7: 3, m8: 3, m9: 3, m10: 3, m11: 3,
    m12: 3, m13: 1, m14: 1, m15: 1, m16: 1, m17: 1, m18: 1}
  Q2: {m1: 0.01, m2: 0.01, m3: 0.01, m4: 0.01, m5: 0.01, m6: 0.01, m7: 3, m8: 3, m9: 3, m10: 3,
    m11: 3, m12: 3, m13: 1, m14: 1, m15: 1, m16: 1, m17: 1, m18: 1}
  Q3: {m1: 0.01, m2: 0.03, m3: 0.05, m4: 0.01, m5: 0.01, m6: 0.03, m7: 2, m8: 3, m9: 5, m10: 2,
    m11: 2, m12: 3, m13: 1, m14: 1.2, m15: 1.5, m16: 1, m17: 1, m18: 1.2}
  Q4: {m1: 0.01, m2: 0.01, m3: 0.03, m4: 0.01, m5: 0.03, m6: 0.05, m7: 2, m8: 2, m9: 3, m10: 2,
    m11: 3, m12: 5, m13: 1, m14: 1, m15: 1.2, m16: 1, m17: 1.2, m18: 1.5}
candidates:
  D1: {measures: m1, quantity: displacement, group: leg-1}
  D7: {measures: m7, quantity: displacement, group: leg-1}
  D13: {measures: m13, quantity: displacement, group: leg-1}
  D6: {measures: m6, quantity: displacement, group: leg-6}
  D12: {measures: m12, quantity: displacement, group: leg-6}
  D18: {measures: m18, quantity: displacement, group: leg-6}
