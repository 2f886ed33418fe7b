# An invented back-pressure plant, which makes power and heats a town's water.
name: heat and power plant
unit: t/h
key: [Q, efficiency]
splitters: [header]
streams:
  live_steam: {from: boiler, to: turbine, fluid: steam, orifice: 0.95, nominal: 118.8}
  blowdown:   {from: boiler, fluid: saturated water, nominal: 1.2}
  bleed:      {from: turbine, to: header, fluid: steam}
  process:    {from: header, nominal: 20}
  pegging:    {from: header, to: deaerator}
  exhaust:    {from: turbine, to: condenser, fluid: wet steam}
  condensate: {from: condenser, to: deaerator, fluid: water}
  make_up:    {to: deaerator, fluid: water, pressure_of: condensate}
  suction:    {from: deaerator, to: pump, fluid: saturated water}
  feedwater:  {from: pump, to: boiler, fluid: water}
  return:     {to: heater, fluid: town water}
  supply:     {from: heater, fluid: town water}
fluids:
  town water: {cp: 4.19}
nodes:
  boiler: {heat: Q}
  turbine: {work: P / 0.975}      # the generator and the bearings take 2.5 %
  pump: {work: -W}
exchangers:
  district: {hot: condenser, cold: heater}
variables:
  live_steam.p: {nominal: 90}
  live_steam.T: {nominal: 510}
  blowdown.p: {nominal: 96}
  bleed.p: {nominal: 8}
  bleed.T: {nominal: 225}
  exhaust.p: {nominal: 0.8}
  exhaust.x: {nominal: 0.94}
  condensate.p: {nominal: 7}
  condensate.T: {nominal: 88}
  make_up.T: {nominal: 20}
  suction.p: {nominal: 4}
  feedwater.p: {nominal: 105}
  feedwater.T: {nominal: 145.3}
  return.T: {nominal: 48}
  supply.T: {nominal: 86}
derived:
  efficiency: {formula: 100 * P / Q, unit: "%"}
sensors:
  FT-101: {measures: feedwater, u95: 1%}
  DP-102: {measures: live_steam.dp, u95: 0.5%}
  nozzle: {measures: live_steam.C, value: 1, u95: 1.5%}
  FT-103: {measures: blowdown, u95: 5%}
  FT-104: {measures: process, u95: 2%}
  FT-105: {measures: condensate, u95: 1%}
  FT-106: {measures: make_up, u95: 1.5%}
  FT-107: {measures: return, u95: 1.5%}
  PT-201: {measures: live_steam.p, u95: 0.5, unit: barg}
  PT-202: {measures: blowdown.p, u95: 0.8, unit: barg}
  PT-203: {measures: bleed.p, u95: 0.06, unit: barg}
  PT-204: {measures: exhaust.p, u95: 8, unit: mbar}
  PT-205: {measures: condensate.p, u95: 0.2, unit: barg}
  PT-206: {measures: suction.p, u95: 0.04, unit: barg}
  PT-207: {measures: feedwater.p, u95: 1, unit: barg}
  TT-301: {measures: live_steam.T, u95: 2.5}
  TT-302: {measures: bleed.T, u95: 2}
  TT-303: {measures: exhaust.T, u95: 0.6}
  TT-304: {measures: condensate.T, u95: 0.6}
  TT-305: {measures: make_up.T, u95: 1}
  TT-306: {measures: suction.T, u95: 0.8}
  TT-307: {measures: feedwater.T, u95: 0.8}
  TT-308: {measures: return.T, u95: 0.3}
  TT-309: {measures: supply.T, u95: 0.3}
  JT-401: {measures: P, u95: 0.3%}
  JT-402: {measures: W, u95: 4%, unit: kW}
