# Zhang, Shao, Chen, Wang and Qian, "Quasi-weighted least squares estimator for data reconciliation"
# (2010). The figures are those of the benchmark collection of do Valle, Kalid, Secchi and
# Kiperstok.
plant:
  name: fifty-streams
  streams:
    S319: {to: N1, nominal: 225.43871556}
    S316: {to: N1, nominal: 167.87871556}
    S312: {to: N1, nominal: 1331.98871556}
    S378: {to: N1, nominal: 1331.98871556}
    S336: {from: N1, to: N8, nominal: 2276.89630161}
    S357: {from: N6, to: N1, nominal: 137.49533058}
    S346: {from: N1, to: N2, nominal: 917.89389119}
    S359P1: {from: N2, to: N7, nominal: 532.38272383}
    S347: {from: N2, to: N3, nominal: 385.51116736}
    S352: {from: N3, to: N4, nominal: 385.51116736}
    S356: {from: N4, to: N5, nominal: 385.51116736}
    S358: {from: N5, nominal: 100.32389119}
    S357P: {from: N5, to: N6, nominal: 285.18727617}
    S359P2: {from: N6, to: N7, nominal: 147.69194559}
    S359: {from: N7, nominal: 680.07466942}
    S338P: {from: N8, to: N9, nominal: 683.08315081}
    S338: {from: N9, to: N11, nominal: 683.08315081}
    S341P: {from: N8, to: N10, nominal: 1593.81315081}
    S341: {from: N10, to: N11, nominal: 1593.81315081}
    S414: {from: N11, to: N12, nominal: 582.59547905}
    S502: {from: N12, to: N19, nominal: 582.59547905}
    S411: {from: N17, to: N11, nominal: 1178.17873218}
    S401: {from: N11, to: N13, nominal: 2872.47955474}
    S415: {to: N13, nominal: 3.83087352}
    S402: {from: N13, to: N14, nominal: 2876.31042827}
    S404: {from: N14, to: N15, nominal: 2876.31042827}
    S405: {from: N15, to: N16, nominal: 2876.31042827}
    S407: {from: N16, to: N17, nominal: 2876.31042827}
    S408: {from: N17, to: N18, nominal: 3098.16584804}
    S453: {from: N18, to: N17, nominal: 1400.03415196}
    S460: {from: N18, nominal: 1337.70156536}
    S456: {from: N18, nominal: 11.35856536}
    S452: {from: N18, nominal: 349.07156536}
    S511: {from: N19, to: N21, nominal: 501.4385814}
    S503: {from: N19, to: N20, nominal: 392.09848207}
    S384P: {to: N21, nominal: 33.80085829}
    S52P: {from: N21, to: N22, nominal: 535.2394397}
    S592: {from: N20, nominal: 244.45924104}
    S581: {from: N20, nominal: 147.63924104}
    S525: {from: N22, nominal: 31.12970201}
    S524: {from: N22, to: N23, nominal: 504.10973769}
    S536: {from: N23, nominal: 7.00106432}
    S527: {from: N23, to: N24, nominal: 497.10867337}
    S549: {from: N24, nominal: 233.72129095}
    S550: {from: N24, nominal: 247.55129095}
    S537: {from: N24, to: N25, nominal: 15.83609146}
    S598: {from: N25, nominal: 13.3651995}
    S599: {from: N25, to: N26, nominal: 2.47089196}
    S267: {to: N26, nominal: 308.47069246}
    S538: {from: N26, to: N19, nominal: 310.94158442}
  sensors:
    F_S319: {measures: S319, sd: 2.0648}
    F_S316: {measures: S316, sd: 1.3144}
    F_S312: {measures: S312, sd: 11.123}
    F_S378: {measures: S378, sd: 11.156}
    F_S336: {measures: S336, sd: 18.613}
    F_S357: {measures: S357, sd: 1.2198}
    F_S346: {measures: S346, sd: 7.8078}
    F_S359P1: {measures: S359P1, sd: 4.7438}
    F_S347: {measures: S347, sd: 3.318}
    F_S352: {measures: S352, sd: 3.318}
    F_S356: {measures: S356, sd: 3.318}
    F_S358: {measures: S358, sd: 0.85076}
    F_S357P: {measures: S357P, sd: 2.2584}
    F_S359P2: {measures: S359P2, sd: 1.3388}
    F_S359: {measures: S359, sd: 6.354}
    F_S338P: {measures: S338P, sd: 6.354}
    F_S338: {measures: S338, sd: 6.2415}
    F_S341P: {measures: S341P, sd: 14.966}
    F_S341: {measures: S341, sd: 14.966}
    F_S414: {measures: S414, sd: 5.2833}
    F_S502: {measures: S502, sd: 5.2833}
    F_S411: {measures: S411, sd: 9.2746}
    F_S401: {measures: S401, sd: 23.761}
    F_S415: {measures: S415, sd: 0.032365}
    F_S402: {measures: S402, sd: 25.957}
    F_S404: {measures: S404, sd: 25.957}
    F_S405: {measures: S405, sd: 25.957}
    F_S407: {measures: S407, sd: 25.957}
    F_S408: {measures: S408, sd: 25.866}
    F_S453: {measures: S453, sd: 11.462}
    F_S460: {measures: S460, sd: 12.198}
    F_S456: {measures: S456, sd: 0.099474}
    F_S452: {measures: S452, sd: 2.9816}
    F_S511: {measures: S511, sd: 4.3744}
    F_S503: {measures: S503, sd: 3.3391}
    F_S384P: {measures: S384P, sd: 0.29358}
    F_S52P: {measures: S52P, sd: 1.0}
    F_S592: {measures: S592, sd: 2.1537}
    F_S581: {measures: S581, sd: 1.2}
    F_S525: {measures: S525, sd: 1.0}
    F_S524: {measures: S524, sd: 4.4326}
    F_S536: {measures: S536, sd: 0.058215}
    F_S527: {measures: S527, sd: 4.1812}
    F_S549: {measures: S549, sd: 1.9313}
    F_S550: {measures: S550, sd: 2.1244}
    F_S537: {measures: S537, sd: 0.1245}
    F_S598: {measures: S598, sd: 0.12039}
    F_S599: {measures: S599, sd: 0.022944}
    F_S267: {measures: S267, sd: 2.8622}
    F_S538: {measures: S538, sd: 2.7444}
readings: {F_S319: 225.35, F_S316: 168.02, F_S312: 1332.7, F_S378: 1331.8, F_S336: 2278.0,
  F_S357: 137.66, F_S346: 919.28, F_S359P1: 533.02, F_S347: 385.41, F_S352: 385.41, F_S356: 385.41,
  F_S358: 100.39, F_S357P: 285.14, F_S359P2: 147.7, F_S359: 680.71, F_S338P: 680.71, F_S338: 682.56,
  F_S341P: 1594.7, F_S341: 1594.7, F_S414: 582.87, F_S502: 582.87, F_S411: 1180.6, F_S401: 2871.7,
  F_S415: 3.8352, F_S402: 2873.8, F_S404: 2873.8, F_S405: 2873.8, F_S407: 2873.8, F_S408: 3096.4,
  F_S453: 1399.6, F_S460: 1336.6, F_S456: 11.343, F_S452: 348.98, F_S511: 502.13, F_S503: 392.37,
  F_S384P: 33.77, F_S52P: 535.9, F_S592: 244.44, F_S581: 147.83, F_S525: 31.97, F_S524: 503.93,
  F_S536: 6.9969, F_S527: 497.0, F_S549: 233.68, F_S550: 247.41, F_S537: 15.834, F_S598: 13.374,
  F_S599: 2.4662, F_S267: 308.24, F_S538: 310.97}
expected:
  estimate: {S319: 225.3391, S316: 168.0157, S312: 1332.385, S378: 1331.482, S336: 2276.038,
    S357: 137.5892, S346: 918.7731, S359P1: 533.2034, S347: 385.5698, S352: 385.5698, S356: 385.5698,
    S358: 100.3664, S357P: 285.2034, S359P2: 147.6142, S359: 680.8176, S338P: 681.6045, S338: 681.6045,
    S341P: 1594.433, S341: 1594.433, S414: 583.3714, S502: 583.3714, S411: 1179.438, S401: 2872.104,
    S415: 3.839991, S402: 2875.944, S404: 2875.944, S405: 2875.944, S407: 2875.944, S408: 3096.152,
    S453: 1399.646, S460: 1336.209, S456: 11.33997, S452: 348.9573, S511: 502.1099, S503: 392.2059,
    S384P: 33.77204, S52P: 535.8819, S592: 244.3912, S581: 147.8147, S525: 31.96386, S524: 503.9181,
    S536: 6.99998, S527: 496.9181, S549: 233.6769, S550: 247.4063, S537: 15.83493, S598: 13.36506,
    S599: 2.469874, S267: 308.4746, S538: 310.9444}
# At one failure a year, by a separate count of the tolerated failures.
reliability: {mttf: 0.2792265954}
