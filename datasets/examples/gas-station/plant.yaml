# An ultrasonic meter at the inlet, and two orifice runs that deliver the gas.
name: gas metering station
unit: t/h
pressure_unit: barg
base_temperature: 15 degC
key: [inlet.energy, inlet.standard_volume]
fluids:
  sales_gas:
    composition: {methane: 91.5, ethane: 4.2, propane: 1.1, nitrogen: 2.0, carbon_dioxide: 1.2}
streams:
  inlet: {to: header, fluid: sales_gas, nominal: 90}
  run_A: {from: header, fluid: sales_gas, nominal: 50, orifice: {pipe: 0.25, bore: 0.14, taps: flange}}
  run_B: {from: header, fluid: sales_gas, nominal: 40, orifice: {pipe: 0.25, bore: 0.125, taps: flange}}
variables:
  inlet.p: {nominal: 62}
  inlet.T: {nominal: 12}
  run_A.p: {nominal: 45}
  run_A.T: {nominal: 18}
  run_B.p: {nominal: 45}
  run_B.T: {nominal: 18}
sensors:
  FT-100:  {measures: inlet.volume, sd: 0.15%, systematic: 0.15%}
  PT-100:  {measures: inlet.p, sd: 0.03, systematic: 0.04}
  TT-100:  {measures: inlet.T, sd: 0.05, systematic: 0.1}
  PDT-101: {measures: run_A.dp, sd: 0.3% + 0.1, systematic: 0.1%}
  PT-101:  {measures: run_A.p, sd: 0.03, systematic: 0.04}
  TT-101:  {measures: run_A.T, sd: 0.05, systematic: 0.1}
  PDT-102: {measures: run_B.dp, sd: 0.3% + 0.1, systematic: 0.1%}
  PT-102:  {measures: run_B.p, sd: 0.03, systematic: 0.04}
  TT-102:  {measures: run_B.T, sd: 0.05, systematic: 0.1}
  # One chromatograph serves all three streams.
  GC-C1:   {measures: sales_gas.methane, unit: mol%, sd: 0.05, systematic: 0.05}
  GC-C2:   {measures: sales_gas.ethane, unit: mol%, sd: 0.02, systematic: 0.02}
