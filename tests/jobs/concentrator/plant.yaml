# A copper and gold concentrator that is accounted for in dry tonnes and in metal.
name: concentrator
unit: t/h
components:
  Cu:
  Fe:
  S:
  Au: {unit: g/t}
streams:
  feed: {to: flotation, wet: true}
  tail: {from: flotation}
  conc: {from: flotation, to: shed, wet: true}
  ship: {from: shed, wet: true}
tanks:
  shed: {unit: t}
derived:
  Cu_recovery: {formula: "100 * conc * conc.Cu / (feed * feed.Cu)", unit: "%"}
key: [Cu_recovery]
sensors:
  WT_feed: {measures: feed.wet, sd: 1%, systematic: 1%}
  feed_H2O: {measures: feed.moisture, sd: 0.3, systematic: 0.1, composite: 12h}
  WT_conc: {measures: conc.wet, sd: 2%, systematic: 2%}
  conc_H2O: {measures: conc.moisture, sd: 0.3, systematic: 0.1, composite: 12h}
  WT_ship: {measures: ship.wet, sd: 0.2%, systematic: 0.2%}
  ship_H2O: {measures: ship.moisture, sd: 0.3, systematic: 0.1, composite: 12h}
  feed_Cu: {measures: feed.Cu, sd: 4%, systematic: 1%, composite: 12h}
  feed_Fe: {measures: feed.Fe, sd: 4%, systematic: 1%, composite: 12h}
  feed_S: {measures: feed.S, sd: 4%, systematic: 1%, composite: 12h}
  feed_Au: {measures: feed.Au, sd: 8%, systematic: 2%, composite: 12h}
  conc_Cu: {measures: conc.Cu, sd: 1.5%, systematic: 0.375%, composite: 12h}
  conc_Fe: {measures: conc.Fe, sd: 1.5%, systematic: 0.375%, composite: 12h}
  conc_S: {measures: conc.S, sd: 1.5%, systematic: 0.375%, composite: 12h}
  conc_Au: {measures: conc.Au, sd: 3%, systematic: 0.75%, composite: 12h}
  tail_Cu: {measures: tail.Cu, sd: 6%, systematic: 1.5%, composite: 12h}
  tail_Fe: {measures: tail.Fe, sd: 6%, systematic: 1.5%, composite: 12h}
  tail_S: {measures: tail.S, sd: 6%, systematic: 1.5%, composite: 12h}
  tail_Au: {measures: tail.Au, sd: 12%, systematic: 3%, composite: 12h}
  ship_Cu: {measures: ship.Cu, sd: 1%, systematic: 0.25%, composite: 12h}
  ship_Fe: {measures: ship.Fe, sd: 1%, systematic: 0.25%, composite: 12h}
  ship_S: {measures: ship.S, sd: 1%, systematic: 0.25%, composite: 12h}
  ship_Au: {measures: ship.Au, sd: 2%, systematic: 0.5%, composite: 12h}
  # The shed is surveyed at the end of each month.
  shed_t: {measures: shed.inventory, sd: 3%, systematic: 0}
  shed_Cu: {measures: shed.Cu, sd: 2%, systematic: 0}
  shed_Fe: {measures: shed.Fe, sd: 2%, systematic: 0}
  shed_S: {measures: shed.S, sd: 2%, systematic: 0}
  shed_Au: {measures: shed.Au, sd: 2%, systematic: 0}
