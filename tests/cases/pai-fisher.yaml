# Pai & Fisher, AIChE J 34(5) 873-876 (1988)
plant:
  name: pai-fisher
  variables:
    x1: {}
    x2: {}
    x3: {}
    x4: {}
    x5: {}
    u1: {nominal: 8}
    u2: {nominal: 0.7}
    u3: {nominal: 1.8}
  equations: {e1: 0.5*x1**2-0.7*x2+x3*u1+u1*u2*x2**2+2*x3*u3**2-255 = 0, e2: x1-2*x2+3*x1*x3-2*x2*u1-x2*u2*u3+111.2
      = 0, e3: x3*u1-x1+3*x2+x1*u2-x3*u3**0.5-33.57 = 0, e4: x4-x1-x3**2+u2+3*u3 = 0, e5: x5-2*x3*u2*u3
      = 0, e6: 2*x1+x2*x3*u1+u2-u3-126.6 = 0}
  sensors:
    F_x1: {measures: x1, sd: 1}
    F_x2: {measures: x2, sd: 1}
    F_x3: {measures: x3, sd: 1}
    F_x4: {measures: x4, sd: 1}
    F_x5: {measures: x5, sd: 1}
readings: {F_x1: 4.4, F_x2: 5.5, F_x3: 1.7, F_x4: 1.6, F_x5: 5.0}
expected:
  computed:
    chi2: 0.11543
    estimate: {x1: 4.5089, x2: 5.5749, x3: 1.9259, x4: 1.4492, x5: 4.8445, u1: 11.0852, u2: 0.6129, u3: 2.052}
