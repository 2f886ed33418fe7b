# OpenModelica test suite, Splitter5c (heated splitter)
plant:
  name: heated-splitter
  variables:
    Q1: {}
    Q2: {}
    Q3: {}
    T1: {}
    T2: {}
    T3: {}
    T: {}
  equations: {e1: Q1-Q2-Q3 = 0, e2: Q1*T1-Q2*T2-Q3*T3+1e6/5000 = 0, e3: T2-T = 0, e4: T3-T = 0}
  sensors:
    F_Q1: {measures: Q1, u95: 1.96}
    F_Q2: {measures: Q2, u95: 1.91}
    F_Q3: {measures: Q3, u95: 1.91}
    F_T1: {measures: T1, u95: 1.96}
    F_T2: {measures: T2, u95: 1.91}
    F_T3: {measures: T3, u95: 1.91}
    F_T: {measures: T, u95: 1.96}
readings: {F_Q1: 2.1, F_Q2: 1.05, F_Q3: 0.97, F_T1: 20.0, F_T2: 118.0, F_T3: 121.0, F_T: 110.0}
expected:
  published:
    estimate: {Q1: 2.07379, Q2: 1.0769, Q3: 0.996897, T1: 20.0, T2: 116.441, T3: 116.441, T: 116.441}
    u95: {Q1: 0.0483703, Q2: 1.35079, Q3: 1.35079, T1: 1.95931, T2: 1.11199, T3: 1.11199, T: 1.11199}
  computed: {chi2: 65.935}
