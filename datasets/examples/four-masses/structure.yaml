name: four masses
masses: {m1: 2.0, m2: 1.0, m3: 1.0, m4: 1.0}
springs:
  k1: {between: [ground, m1], stiffness: 1000}
  k2: {between: [m1, m2], stiffness: 800}
  k3: {between: [m2, m3], stiffness: 600}
  k4: {between: [m3, m4], stiffness: 400}
damping_ratio: 0.02
sampling_rate: 20
candidates:
  D1: {measures: m1}
  D2: {measures: m2}
  D3: {measures: m3}
  D4: {measures: m4}
