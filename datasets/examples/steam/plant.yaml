# The steam system of Serth and Heenan, "Gross error detection and data reconciliation in
# steam-metering systems", AIChE Journal 32 (1986). The figures are those of the benchmark
# collection of do Valle, Kalid, Secchi and Kiperstok, with the flows projected onto the balances.
name: steam network
unit: t/h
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

# Second meters that could be bought. Their precisions and prices are made up for this example.
candidates:
  N_S1: {measures: S1, sd: 1%, cost: 900}
  N_S9: {measures: S9, sd: 1%, cost: 900}
  N_S12: {measures: S12, sd: 1%, cost: 2200}
  N_S16: {measures: S16, sd: 1%, cost: 1500}
  N_S23: {measures: S23, sd: 1%, cost: 1100}
  N_S24: {measures: S24, sd: 1%, cost: 1900}
