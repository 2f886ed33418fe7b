# A pipeline feeds two tanks, which are blended into a day tank and shipped.
name: tank farm
unit: m3/h
streams:
  receipt:  {to: manifold, nominal: 200, min: 0}
  fill-1:   {from: manifold, to: T1, nominal: 120, min: 0}
  fill-2:   {from: manifold, to: T2, nominal: 80, min: 0}
  draw-1:   {from: T1, to: blender, nominal: 120, min: 0}
  draw-2:   {from: T2, to: blender, nominal: 80, min: 0}
  blend:    {from: blender, to: T3, nominal: 200, min: 0}
  rundown:  {from: T3, to: rack, nominal: 200, min: 0}
  shipment: {from: rack, nominal: 200, min: 0}
tanks:
  T1: {area: 300, nominal: 2400}                 # m3 for each m of level
  T2: {strapping: [[0, 0], [2, 150], [5, 700], [8, 1350], [11, 1800]], nominal: 720}
  T3: {nominal: 400, min: 0}                     # its inventory is measured directly
sensors:
  FI-1: {measures: receipt, sd: 0.5%}
  FI-2: {measures: fill-1, sd: 1%}
  FI-3: {measures: fill-2, sd: 1%}
  FI-4: {measures: draw-1, sd: 1%}
  FI-5: {measures: draw-2, sd: 1%}
  FI-6: {measures: blend, sd: 1%}
  FI-7: {measures: rundown, sd: 1%}
  FI-8: {measures: shipment, sd: 0.5%}
  LI-1: {measures: T1.level, unit: mm, sd: 4}
  LI-2: {measures: T2.level, unit: mm, sd: 4}
  VI-3: {measures: T3.inventory, sd: 1.5}
