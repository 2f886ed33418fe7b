name: fuel terminal
unit: t/h
streams:
  ships:    {to: T1}
  transfer: {from: T1, to: T2}
  pipeline: {from: T1}
  rack:     {from: T2, to: gantry}
  trucks:   {from: gantry}
tanks:
  T1: {unit: t}
  T2: {unit: t}
variables:
  level_1:   {unit: m}
  level_2:   {unit: m}
  density_1: {unit: t/m3}
  density_2: {unit: t/m3}
equations:                      # the tanks' cross-sections are 1,800 and 700 m2
  mass_1: T1.inventory = 1800 * level_1 * density_1
  mass_2: T2.inventory = 700 * level_2 * density_2
derived:
  by_road: {formula: 100 * trucks / (trucks + pipeline), unit: "%"}
sensors:
  FQ-1: {measures: ships, sd: 0.2% + 0.01, systematic: 0.08%}
  FQ-2: {measures: transfer, sd: 0.5% + 0.01, systematic: 0.25%}
  FQ-3: {measures: pipeline, sd: 0.2% + 0.01, systematic: 0.08%}
  FQ-4: {measures: rack, sd: 0.3% + 0.01, systematic: 0.1%}
  WB-1: {measures: trucks, sd: 0.1% + 0.01, systematic: 0.03%}
  LI-1: {measures: level_1, sd: 0.002, systematic: 0.003}
  LI-2: {measures: level_2, sd: 0.002, systematic: 0.003}
  DI-1: {measures: density_1, sd: 0.0002, systematic: 0.0003}
  DI-2: {measures: density_2, sd: 0.0002, systematic: 0.0003}
