# A mineral circuit of 16 streams with two assays on each. The flows, grades and sd are those of
# Alhaj-Dibo, Maquin and Ragot (2008), by way of the benchmarks of do Valle and others.
name: assay circuit
unit: t/h
components: [c1, c2]        # in %; each gets a balance at every node
streams:
  S1: {to: N1, nominal: 25}
  S2: {from: N1, to: N2, nominal: 27}
  S3: {from: N2, to: N3, nominal: 22}
  S4: {from: N3, to: N1, nominal: 2}
  S5: {from: N3, to: N4, nominal: 20}
  S6: {from: N4, to: N5, nominal: 24}
  S7: {from: N5, to: N6, nominal: 14}
  S8: {from: N5, nominal: 10}
  S9: {from: N6, nominal: 10}
  S10: {from: N6, to: N4, nominal: 4}
  S11: {from: N2, to: N7, nominal: 5}
  S12: {from: N7, to: N8, nominal: 7}
  S13: {from: N7, to: N8, nominal: 3}
  S14: {from: N8, to: N9, nominal: 10}
  S15: {from: N9, nominal: 5}
  S16: {from: N9, to: N7, nominal: 5}
variables:
  S1.c1: {nominal: 3.645}
  S1.c2: {nominal: 3.153}
  S2.c1: {nominal: 3.715}
  S2.c2: {nominal: 3.273}
  S3.c1: {nominal: 2.683}
  S3.c2: {nominal: 3.646}
  S4.c1: {nominal: 4.58}
  S4.c2: {nominal: 4.781}
  S5.c1: {nominal: 2.493}
  S5.c2: {nominal: 3.533}
  S6.c1: {nominal: 2.077}
  S6.c2: {nominal: 2.944}
  S7.c1: {nominal: 2.105}
  S7.c2: {nominal: 2.436}
  S8.c1: {nominal: 2.039}
  S8.c2: {nominal: 3.655}
  S9.c1: {nominal: 2.946}
  S9.c2: {nominal: 3.41}
  S10.c1: {nominal: 0.0}
  S10.c2: {nominal: 0.0}
  S11.c1: {nominal: 8.255}
  S11.c2: {nominal: 1.633}
  S12.c1: {nominal: 3.518}
  S12.c2: {nominal: 3.958}
  S13.c1: {nominal: 11.315}
  S13.c2: {nominal: 0.366}
  S14.c1: {nominal: 5.858}
  S14.c2: {nominal: 2.881}
  S15.c1: {nominal: 8.255}
  S15.c2: {nominal: 1.633}
  S16.c1: {nominal: 3.46}
  S16.c2: {nominal: 4.128}
derived:
  recovery: {formula: "100 * S15 * S15.c1 / (S1 * S1.c1)", unit: "%"}
sensors:
  c1_S1: {measures: S1.c1, sd: 0.389}
  c2_S1: {measures: S1.c2, sd: 0.344}
  F_S2: {measures: S2, sd: 1.325}
  c1_S2: {measures: S2.c1, sd: 0.27}
  c2_S2: {measures: S2.c2, sd: 0.353}
  F_S3: {measures: S3, sd: 1.46}
  c1_S3: {measures: S3.c1, sd: 0.252}
  c2_S3: {measures: S3.c2, sd: 0.355}
  c1_S4: {measures: S4.c1, sd: 0.475}
  c2_S4: {measures: S4.c2, sd: 0.5}
  F_S5: {measures: S5, sd: 0.916}
  c1_S5: {measures: S5.c1, sd: 0.209}
  c2_S5: {measures: S5.c2, sd: 0.329}
  F_S6: {measures: S6, sd: 1.101}
  c1_S6: {measures: S6.c1, sd: 0.246}
  c2_S6: {measures: S6.c2, sd: 0.351}
  F_S7: {measures: S7, sd: 1.04}
  c1_S7: {measures: S7.c1, sd: 0.29}
  c2_S7: {measures: S7.c2, sd: 0.374}
  F_S8: {measures: S8, sd: 0.472}
  c1_S8: {measures: S8.c1, sd: 0.201}
  c2_S8: {measures: S8.c2, sd: 0.52}
  F_S9: {measures: S9, sd: 0.401}
  c1_S9: {measures: S9.c1, sd: 0.371}
  c2_S9: {measures: S9.c2, sd: 0.329}
  F_S10: {measures: S10, sd: 0.207}
  c1_S10: {measures: S10.c1, sd: 0.415}
  c2_S10: {measures: S10.c2, sd: 0.455}
  c1_S11: {measures: S11.c1, sd: 0.349}
  c2_S11: {measures: S11.c2, sd: 0.419}
  F_S12: {measures: S12, sd: 0.328}
  c1_S12: {measures: S12.c1, sd: 0.363}
  c2_S12: {measures: S12.c2, sd: 0.434}
  F_S13: {measures: S13, sd: 0.052}
  c1_S13: {measures: S13.c1, sd: 0.871}
  c2_S13: {measures: S13.c2, sd: 0.632}
  F_S14: {measures: S14, sd: 0.369}
  c1_S14: {measures: S14.c1, sd: 0.424}
  c2_S14: {measures: S14.c2, sd: 0.665}
  F_S15: {measures: S15, sd: 0.25}
  c1_S15: {measures: S15.c1, sd: 0.349}
  c2_S15: {measures: S15.c2, sd: 0.41}
  F_S16: {measures: S16, sd: 0.385}
  c1_S16: {measures: S16.c1, sd: 0.515}
  c2_S16: {measures: S16.c2, sd: 0.518}
