# Crude is heated in two exchangers, by kerosene and then by residue.
name: preheat train
unit: t/h
power_unit: kW
fluids:
  cold_crude: {cp: 2.1}
  kerosene: {cp: 2.4}
  residue: {cp: 2.5}
streams:
  crude_in:    {to: E1_tubes, fluid: cold_crude}
  crude_mid:   {from: E1_tubes, to: E2_tubes, fluid: cold_crude}
  crude_out:   {from: E2_tubes, fluid: cold_crude}
  kero_in:     {to: E1_shell, fluid: kerosene}
  kero_out:    {from: E1_shell, fluid: kerosene}
  residue_in:  {to: E2_shell, fluid: residue}
  residue_out: {from: E2_shell, fluid: residue}
exchangers:
  E1: {hot: E1_shell, cold: E1_tubes}
  E2: {hot: E2_shell, cold: E2_tubes}
parameters:
  UA1: {nominal: 60, unit: kW/K, every: day}
  UA2: {nominal: 120, unit: kW/K, every: day}
equations:
  E1_transfer: E1.duty = UA1 * logmean(kero_in.T - crude_mid.T, kero_out.T - crude_in.T)
  E2_transfer: E2.duty = UA2 * logmean(residue_in.T - crude_out.T, residue_out.T - crude_mid.T)
sensors:
  FI-1: {measures: crude_in, sd: 0.7%, systematic: 1%}
  FI-2: {measures: kero_in, sd: 1%, systematic: 2%}
  FI-3: {measures: residue_in, sd: 1%, systematic: 2%}
  TI-1: {measures: crude_in.T, sd: 0.3, systematic: 0.5}
  TI-2: {measures: crude_mid.T, sd: 0.3, systematic: 0.5}
  TI-3: {measures: crude_out.T, sd: 0.3, systematic: 0.5}
  TI-4: {measures: kero_in.T, sd: 0.3, systematic: 0.5}
  TI-5: {measures: kero_out.T, sd: 0.3, systematic: 0.5}
  TI-6: {measures: residue_in.T, sd: 0.3, systematic: 0.5}
  TI-7: {measures: residue_out.T, sd: 0.3, systematic: 0.5}
