# A chain of four masses. The expected figures are from a separate dense calculation.
structure:
  name: four-masses
  masses: {m1: 2.0, m2: 1.0, m3: 1.0, m4: 1.0}
  springs:
    k1: {between: [ground, m1], stiffness: 1000.0}
    k2: {between: [m1, m2], stiffness: 800.0}
    k3: {between: [m2, m3], stiffness: 600.0}
    k4: {between: [m3, m4], stiffness: 400.0}
  damping_ratio: 0.02
  sampling_rate: 20
  excitations:
    ambient: {m1: 1.0, m2: 1.0, m3: 1.0, m4: 1.0}
  candidates:
    D1: {measures: m1, quantity: displacement}
    D2: {measures: m2, quantity: displacement}
    D3: {measures: m3, quantity: displacement}
    D4: {measures: m4, quantity: displacement}
expected:
  frequency: [1.510896, 3.499774, 5.212688, 7.212403]
  options: {sensors: 2, criterion: stiffness, order: 4, instruments: 4}
  information:
    D1 D2: [35.1325, 25.2478, 5.3147, 3.7052]
    D1 D3: [22.5907, 10.7915, 9.9646, 6.24]
    D1 D4: [14.5694, 3.8472, 4.2077, 6.5294]
    D2 D3: [9.6253, 12.4245, 17.6241, 7.255]
    D2 D4: [6.2971, 7.5217, 8.3235, 4.7766]
    D3 D4: [3.4561, 2.0003, 1.1952, 10.9925]
