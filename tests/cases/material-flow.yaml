# Cencic (2016), Nonlinear data reconciliation in material flow analysis with software STAN; example as rerun in an ODYM fork
plant:
  name: material-flow
  variables:
    m1: {}
    m2: {}
    m3: {}
    m4: {nominal: 150}
    m5: {}
    m6: {nominal: 80}
    m7: {nominal: 80}
    tc34: {}
  equations: {e1: m1+m2+m4-m3 = 0, e2: m3-m4-m5 = 0, e3: m5-m6-m7 = 0, e4: m4-tc34*m3 = 0}
  sensors:
    F_m1: {measures: m1, sd: 10}
    F_m2: {measures: m2, sd: 0}
    F_m3: {measures: m3, sd: 30}
    F_m5: {measures: m5, sd: 16}
    F_tc34: {measures: tc34, sd: 0.05}
readings: {F_m1: 100.0, F_m2: 50.0, F_m3: 300.0, F_m5: 160.0, F_tc34: 0.5}
expected:
  published:
    estimate: {m1: 102.42596, m2: 50, m3: 302.416229, m4: 149.99027, m5: 152.42596, tc34: 0.495973}
    sd: {m1: 7.882792, m3: 22.608614, m4: 21.213297, m5: 7.882792, tc34: 0.037681}
    unobservable: [m6, m7]
  computed: {chi2: 0.29591}
