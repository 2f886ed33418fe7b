# A refinery that is accounted for in tonnes. Oils are metered by volume, at line temperature.
name: refinery
unit: t/d
base_temperature: 15 degC
tickets: ships.csv

streams:
  crudeA_ship: {to: T_crudeA}
  crudeB_ship: {to: T_crudeB}
  crudeA_draw: {from: T_crudeA, to: charge, fluid: crude}
  crudeB_draw: {from: T_crudeB, to: charge, fluid: crude}
  cdu_feed: {from: charge, to: CDU, fluid: crude}
  cdu_gas: {from: CDU, to: fuelgas}
  cdu_lpg: {from: CDU, to: gasplant}
  cdu_naphtha: {from: CDU, to: NHT, fluid: oil product}
  cdu_kero: {from: CDU, to: merox, fluid: oil product}
  cdu_gasoil: {from: CDU, to: T_gasoil, fluid: oil product}
  cdu_resid: {from: CDU, to: VDU, fluid: oil product}
  cdu_slop: {from: CDU, to: T_slop, fluid: oil product}
  vdu_gas: {from: VDU, to: fuelgas}
  vdu_vgo: {from: VDU, to: T_vgo, fluid: oil product}
  vdu_resid: {from: VDU, to: coker, fluid: oil product}
  vdu_fuel: {from: VDU, to: T_fuel, fluid: oil product}
  vdu_slop: {from: VDU, to: T_slop, fluid: oil product}
  cok_gas: {from: coker, to: fuelgas}
  cok_naphtha: {from: coker, to: NHT, fluid: oil product}
  cok_gasoil: {from: coker, to: T_gasoil, fluid: oil product}
  cok_heavy: {from: coker, to: T_vgo, fluid: oil product}
  coke: {from: coker}
  nht_gas: {from: NHT, to: fuelgas}
  nht_light: {from: NHT, to: isom, fluid: oil product}
  nht_heavy: {from: NHT, to: T_naphtha, fluid: oil product}
  iso_gas: {from: isom, to: fuelgas}
  isomerate: {from: isom, to: T_isomerate, fluid: oil product}
  jet_rundown: {from: merox, to: T_jet, fluid: oil product}
  ref_feed: {from: T_naphtha, to: reformer, fluid: oil product}
  naphtha_sale: {from: T_naphtha, fluid: oil product}
  ref_h2: {from: reformer, to: HDS}
  ref_gas: {from: reformer, to: fuelgas}
  ref_lpg: {from: reformer, to: gasplant}
  reformate: {from: reformer, to: T_reformate, fluid: oil product}
  fcc_feed: {from: T_vgo, to: FCC, fluid: oil product}
  fcc_gas: {from: FCC, to: fuelgas}
  fcc_lpg: {from: FCC, to: gasplant}
  fcc_naphtha: {from: FCC, to: T_fccnaphtha, fluid: oil product}
  fcc_lco: {from: FCC, to: T_gasoil, fluid: oil product}
  fcc_slurry: {from: FCC, to: T_fuel, fluid: oil product}
  fcc_coke: {from: FCC}
  hds_feed: {from: T_gasoil, to: HDS, fluid: oil product}
  hds_gas: {from: HDS, to: fuelgas}
  sulphur: {from: HDS}
  hds_naphtha: {from: HDS, to: T_slop, fluid: oil product}
  hds_diesel: {from: HDS, to: T_diesel, fluid: oil product}
  gp_gas: {from: gasplant, to: fuelgas}
  propane: {from: gasplant, to: T_propane}
  butane: {from: gasplant, to: T_butane}
  fuel_burnt: {from: fuelgas}
  flare: {from: fuelgas}
  slop_rerun: {from: T_slop, fluid: oil product}
  iso_blend: {from: T_isomerate, to: blender, fluid: oil product}
  ref_blend: {from: T_reformate, to: blender, fluid: oil product}
  fcc_blend: {from: T_fccnaphtha, to: blender, fluid: oil product}
  propane_sale: {from: T_propane}
  butane_blend: {from: T_butane, to: blender}
  butane_sale: {from: T_butane}
  gasoline: {from: blender, to: T_gasoline, fluid: oil product}
  jet_pipeline: {from: T_jet, fluid: oil product}
  fuel_sale: {from: T_fuel, fluid: oil product}
  diesel_transfer: {from: T_diesel, to: T_diesel2}
  diesel_pipeline: {from: T_diesel, fluid: oil product}
  diesel_rack: {from: T_diesel2, fluid: oil product}
  gasoline_transfer: {from: T_gasoline, to: T_gasoline2}
  gasoline_pipeline: {from: T_gasoline, fluid: oil product}
  gasoline_rack: {from: T_gasoline2, fluid: oil product}

tanks:
  T_crudeA: {area: 6000, fluid: crude}
  T_crudeB: {area: 6000, fluid: crude}
  T_slop: {area: 150, fluid: oil product}
  T_vgo: {area: 1800, fluid: oil product}
  T_naphtha: {area: 1000, fluid: oil product}
  T_gasoil: {area: 1800, fluid: oil product}
  T_isomerate: {area: 500, fluid: oil product}
  T_reformate: {area: 900, fluid: oil product}
  T_fccnaphtha: {area: 900, fluid: oil product}
  T_propane: {unit: t}
  T_butane: {unit: t}
  T_jet: {area: 1500, fluid: oil product}
  T_fuel: {area: 1500, fluid: oil product}
  T_diesel: {area: 2500, fluid: oil product}
  T_diesel2: {area: 2000, fluid: oil product}
  T_gasoline: {area: 2500, fluid: oil product}
  T_gasoline2: {area: 1500, fluid: oil product}

areas:
  crude: [T_crudeA, T_crudeB, charge, CDU, VDU]
  naphtha: [NHT, isom, T_naphtha, reformer]
  distillates: [merox, T_jet, T_gasoil, HDS, T_diesel, T_diesel2]
  conversion: [coker, T_vgo, FCC, T_fuel]
  gas: [gasplant, T_propane, T_butane, fuelgas]
  blending: [T_isomerate, T_reformate, T_fccnaphtha, blender, T_gasoline, T_gasoline2]
  motor fuel: [naphtha, blending]
  slops: [T_slop]

sensors:
  # Bills of lading
  BL_A: {measures: crudeA_ship, tickets: t, sd: 0.1%, systematic: 0.05%, booked: as_read}
  BL_B: {measures: crudeB_ship, tickets: t, sd: 0.1%, systematic: 0.05%, booked: as_read}
  # Streams
  FI_crudeA_draw: {measures: crudeA_draw.volume, sd: 0.35%, systematic: 0.7%}
  TI_crudeA_draw: {measures: crudeA_draw.T, sd: 0.3, systematic: 0.3}
  LAB_crudeA_draw: {measures: crudeA_draw.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_crudeB_draw: {measures: crudeB_draw.volume, sd: 0.35%, systematic: 0.7%}
  TI_crudeB_draw: {measures: crudeB_draw.T, sd: 0.3, systematic: 0.3}
  LAB_crudeB_draw: {measures: crudeB_draw.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cdu_feed: {measures: cdu_feed.volume, sd: 0.35%, systematic: 0.7%}
  TI_cdu_feed: {measures: cdu_feed.T, sd: 0.3, systematic: 0.3}
  LAB_cdu_feed: {measures: cdu_feed.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cdu_gas: {measures: cdu_gas, sd: 1%, systematic: 2%}
  FI_cdu_lpg: {measures: cdu_lpg, sd: 0.35%, systematic: 0.7%}
  FI_cdu_naphtha: {measures: cdu_naphtha.volume, sd: 0.35%, systematic: 0.7%}
  TI_cdu_naphtha: {measures: cdu_naphtha.T, sd: 0.3, systematic: 0.3}
  LAB_cdu_naphtha: {measures: cdu_naphtha.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cdu_kero: {measures: cdu_kero.volume, sd: 0.35%, systematic: 0.7%}
  TI_cdu_kero: {measures: cdu_kero.T, sd: 0.3, systematic: 0.3}
  LAB_cdu_kero: {measures: cdu_kero.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cdu_gasoil: {measures: cdu_gasoil.volume, sd: 0.35%, systematic: 0.7%}
  TI_cdu_gasoil: {measures: cdu_gasoil.T, sd: 0.3, systematic: 0.3}
  LAB_cdu_gasoil: {measures: cdu_gasoil.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cdu_resid: {measures: cdu_resid.volume, sd: 0.35%, systematic: 0.7%}
  TI_cdu_resid: {measures: cdu_resid.T, sd: 0.3, systematic: 0.3}
  LAB_cdu_resid: {measures: cdu_resid.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cdu_slop: {measures: cdu_slop.volume, sd: 0.35%, systematic: 0.7%}
  TI_cdu_slop: {measures: cdu_slop.T, sd: 0.3, systematic: 0.3}
  LAB_cdu_slop: {measures: cdu_slop.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_vdu_vgo: {measures: vdu_vgo.volume, sd: 0.35%, systematic: 0.7%}
  TI_vdu_vgo: {measures: vdu_vgo.T, sd: 0.3, systematic: 0.3}
  LAB_vdu_vgo: {measures: vdu_vgo.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_vdu_resid: {measures: vdu_resid.volume, sd: 0.35%, systematic: 0.7%}
  TI_vdu_resid: {measures: vdu_resid.T, sd: 0.3, systematic: 0.3}
  LAB_vdu_resid: {measures: vdu_resid.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_vdu_fuel: {measures: vdu_fuel.volume, sd: 0.35%, systematic: 0.7%}
  TI_vdu_fuel: {measures: vdu_fuel.T, sd: 0.3, systematic: 0.3}
  LAB_vdu_fuel: {measures: vdu_fuel.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_vdu_slop: {measures: vdu_slop.volume, sd: 0.35%, systematic: 0.7%}
  TI_vdu_slop: {measures: vdu_slop.T, sd: 0.3, systematic: 0.3}
  LAB_vdu_slop: {measures: vdu_slop.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cok_gas: {measures: cok_gas, sd: 1%, systematic: 2%}
  FI_cok_naphtha: {measures: cok_naphtha.volume, sd: 0.35%, systematic: 0.7%}
  TI_cok_naphtha: {measures: cok_naphtha.T, sd: 0.3, systematic: 0.3}
  LAB_cok_naphtha: {measures: cok_naphtha.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cok_gasoil: {measures: cok_gasoil.volume, sd: 0.35%, systematic: 0.7%}
  TI_cok_gasoil: {measures: cok_gasoil.T, sd: 0.3, systematic: 0.3}
  LAB_cok_gasoil: {measures: cok_gasoil.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_cok_heavy: {measures: cok_heavy.volume, sd: 0.35%, systematic: 0.7%}
  TI_cok_heavy: {measures: cok_heavy.T, sd: 0.3, systematic: 0.3}
  LAB_cok_heavy: {measures: cok_heavy.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_coke: {measures: coke, sd: 1%, systematic: 2%}
  FI_nht_gas: {measures: nht_gas, sd: 1%, systematic: 2%}
  FI_nht_light: {measures: nht_light.volume, sd: 0.35%, systematic: 0.7%}
  TI_nht_light: {measures: nht_light.T, sd: 0.3, systematic: 0.3}
  LAB_nht_light: {measures: nht_light.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_nht_heavy: {measures: nht_heavy.volume, sd: 0.35%, systematic: 0.7%}
  TI_nht_heavy: {measures: nht_heavy.T, sd: 0.3, systematic: 0.3}
  LAB_nht_heavy: {measures: nht_heavy.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_iso_gas: {measures: iso_gas, sd: 1%, systematic: 2%}
  FI_isomerate: {measures: isomerate.volume, sd: 0.35%, systematic: 0.7%}
  TI_isomerate: {measures: isomerate.T, sd: 0.3, systematic: 0.3}
  LAB_isomerate: {measures: isomerate.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_jet_rundown: {measures: jet_rundown.volume, sd: 0.35%, systematic: 0.7%}
  TI_jet_rundown: {measures: jet_rundown.T, sd: 0.3, systematic: 0.3}
  LAB_jet_rundown: {measures: jet_rundown.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_ref_feed: {measures: ref_feed.volume, sd: 0.35%, systematic: 0.7%}
  TI_ref_feed: {measures: ref_feed.T, sd: 0.3, systematic: 0.3}
  LAB_ref_feed: {measures: ref_feed.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_naphtha_sale: {measures: naphtha_sale.volume, sd: 0.05%, systematic: 0.1%}
  TI_naphtha_sale: {measures: naphtha_sale.T, sd: 0.3, systematic: 0.3}
  LAB_naphtha_sale: {measures: naphtha_sale.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_ref_h2: {measures: ref_h2, sd: 1%, systematic: 2%}
  FI_ref_gas: {measures: ref_gas, sd: 1%, systematic: 2%}
  FI_ref_lpg: {measures: ref_lpg, sd: 0.35%, systematic: 0.7%}
  FI_reformate: {measures: reformate.volume, sd: 0.35%, systematic: 0.7%}
  TI_reformate: {measures: reformate.T, sd: 0.3, systematic: 0.3}
  LAB_reformate: {measures: reformate.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_fcc_feed: {measures: fcc_feed.volume, sd: 0.35%, systematic: 0.7%}
  TI_fcc_feed: {measures: fcc_feed.T, sd: 0.3, systematic: 0.3}
  LAB_fcc_feed: {measures: fcc_feed.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_fcc_gas: {measures: fcc_gas, sd: 1%, systematic: 2%}
  FI_fcc_lpg: {measures: fcc_lpg, sd: 0.35%, systematic: 0.7%}
  FI_fcc_naphtha: {measures: fcc_naphtha.volume, sd: 0.35%, systematic: 0.7%}
  TI_fcc_naphtha: {measures: fcc_naphtha.T, sd: 0.3, systematic: 0.3}
  LAB_fcc_naphtha: {measures: fcc_naphtha.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_fcc_lco: {measures: fcc_lco.volume, sd: 0.35%, systematic: 0.7%}
  TI_fcc_lco: {measures: fcc_lco.T, sd: 0.3, systematic: 0.3}
  LAB_fcc_lco: {measures: fcc_lco.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_fcc_slurry: {measures: fcc_slurry.volume, sd: 0.35%, systematic: 0.7%}
  TI_fcc_slurry: {measures: fcc_slurry.T, sd: 0.3, systematic: 0.3}
  LAB_fcc_slurry: {measures: fcc_slurry.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_hds_feed: {measures: hds_feed.volume, sd: 0.35%, systematic: 0.7%}
  TI_hds_feed: {measures: hds_feed.T, sd: 0.3, systematic: 0.3}
  LAB_hds_feed: {measures: hds_feed.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_hds_gas: {measures: hds_gas, sd: 1%, systematic: 2%}
  FI_sulphur: {measures: sulphur, sd: 1%, systematic: 2%}
  FI_hds_naphtha: {measures: hds_naphtha.volume, sd: 0.35%, systematic: 0.7%}
  TI_hds_naphtha: {measures: hds_naphtha.T, sd: 0.3, systematic: 0.3}
  LAB_hds_naphtha: {measures: hds_naphtha.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_hds_diesel: {measures: hds_diesel.volume, sd: 0.35%, systematic: 0.7%}
  TI_hds_diesel: {measures: hds_diesel.T, sd: 0.3, systematic: 0.3}
  LAB_hds_diesel: {measures: hds_diesel.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_gp_gas: {measures: gp_gas, sd: 1%, systematic: 2%}
  FI_propane: {measures: propane, sd: 0.35%, systematic: 0.7%}
  FI_butane: {measures: butane, sd: 0.35%, systematic: 0.7%}
  FI_fuel_burnt: {measures: fuel_burnt, sd: 1%, systematic: 2%}
  FI_slop_rerun: {measures: slop_rerun.volume, sd: 0.05%, systematic: 0.1%}
  TI_slop_rerun: {measures: slop_rerun.T, sd: 0.3, systematic: 0.3}
  LAB_slop_rerun: {measures: slop_rerun.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_iso_blend: {measures: iso_blend.volume, sd: 0.35%, systematic: 0.7%}
  TI_iso_blend: {measures: iso_blend.T, sd: 0.3, systematic: 0.3}
  LAB_iso_blend: {measures: iso_blend.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_ref_blend: {measures: ref_blend.volume, sd: 0.35%, systematic: 0.7%}
  TI_ref_blend: {measures: ref_blend.T, sd: 0.3, systematic: 0.3}
  LAB_ref_blend: {measures: ref_blend.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_fcc_blend: {measures: fcc_blend.volume, sd: 0.35%, systematic: 0.7%}
  TI_fcc_blend: {measures: fcc_blend.T, sd: 0.3, systematic: 0.3}
  LAB_fcc_blend: {measures: fcc_blend.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_propane_sale: {measures: propane_sale, sd: 0.05%, systematic: 0.1%}
  FI_butane_blend: {measures: butane_blend, sd: 0.35%, systematic: 0.7%}
  FI_butane_sale: {measures: butane_sale, sd: 0.05%, systematic: 0.1%}
  FI_gasoline: {measures: gasoline.volume, sd: 0.35%, systematic: 0.7%}
  TI_gasoline: {measures: gasoline.T, sd: 0.3, systematic: 0.3}
  LAB_gasoline: {measures: gasoline.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_jet_pipeline: {measures: jet_pipeline.volume, sd: 0.05%, systematic: 0.1%}
  TI_jet_pipeline: {measures: jet_pipeline.T, sd: 0.3, systematic: 0.3}
  LAB_jet_pipeline: {measures: jet_pipeline.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_fuel_sale: {measures: fuel_sale.volume, sd: 0.05%, systematic: 0.1%}
  TI_fuel_sale: {measures: fuel_sale.T, sd: 0.3, systematic: 0.3}
  LAB_fuel_sale: {measures: fuel_sale.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_diesel_pipeline: {measures: diesel_pipeline.volume, sd: 0.05%, systematic: 0.1%}
  TI_diesel_pipeline: {measures: diesel_pipeline.T, sd: 0.3, systematic: 0.3}
  LAB_diesel_pipeline: {measures: diesel_pipeline.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_diesel_rack: {measures: diesel_rack.volume, sd: 0.05%, systematic: 0.1%}
  TI_diesel_rack: {measures: diesel_rack.T, sd: 0.3, systematic: 0.3}
  LAB_diesel_rack: {measures: diesel_rack.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_gasoline_pipeline: {measures: gasoline_pipeline.volume, sd: 0.05%, systematic: 0.1%}
  TI_gasoline_pipeline: {measures: gasoline_pipeline.T, sd: 0.3, systematic: 0.3}
  LAB_gasoline_pipeline: {measures: gasoline_pipeline.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  FI_gasoline_rack: {measures: gasoline_rack.volume, sd: 0.05%, systematic: 0.1%}
  TI_gasoline_rack: {measures: gasoline_rack.T, sd: 0.3, systematic: 0.3}
  LAB_gasoline_rack: {measures: gasoline_rack.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  # Tanks
  LI_T_crudeA: {measures: T_crudeA.level, unit: mm, sd: 3, systematic: 3}
  TI_T_crudeA: {measures: T_crudeA.T, sd: 0.3, systematic: 0.3}
  LAB_T_crudeA: {measures: T_crudeA.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_crudeB: {measures: T_crudeB.level, unit: mm, sd: 3, systematic: 3}
  TI_T_crudeB: {measures: T_crudeB.T, sd: 0.3, systematic: 0.3}
  LAB_T_crudeB: {measures: T_crudeB.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_slop: {measures: T_slop.level, unit: mm, sd: 3, systematic: 3}
  TI_T_slop: {measures: T_slop.T, sd: 0.3, systematic: 0.3}
  LAB_T_slop: {measures: T_slop.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_vgo: {measures: T_vgo.level, unit: mm, sd: 3, systematic: 3}
  TI_T_vgo: {measures: T_vgo.T, sd: 0.3, systematic: 0.3}
  LAB_T_vgo: {measures: T_vgo.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_naphtha: {measures: T_naphtha.level, unit: mm, sd: 3, systematic: 3}
  TI_T_naphtha: {measures: T_naphtha.T, sd: 0.3, systematic: 0.3}
  LAB_T_naphtha: {measures: T_naphtha.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_gasoil: {measures: T_gasoil.level, unit: mm, sd: 3, systematic: 3}
  TI_T_gasoil: {measures: T_gasoil.T, sd: 0.3, systematic: 0.3}
  LAB_T_gasoil: {measures: T_gasoil.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_isomerate: {measures: T_isomerate.level, unit: mm, sd: 3, systematic: 3}
  TI_T_isomerate: {measures: T_isomerate.T, sd: 0.3, systematic: 0.3}
  LAB_T_isomerate: {measures: T_isomerate.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_reformate: {measures: T_reformate.level, unit: mm, sd: 3, systematic: 3}
  TI_T_reformate: {measures: T_reformate.T, sd: 0.3, systematic: 0.3}
  LAB_T_reformate: {measures: T_reformate.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_fccnaphtha: {measures: T_fccnaphtha.level, unit: mm, sd: 3, systematic: 3}
  TI_T_fccnaphtha: {measures: T_fccnaphtha.T, sd: 0.3, systematic: 0.3}
  LAB_T_fccnaphtha: {measures: T_fccnaphtha.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  WI_T_propane: {measures: T_propane.inventory, sd: 1, systematic: 0}
  WI_T_butane: {measures: T_butane.inventory, sd: 1, systematic: 0}
  LI_T_jet: {measures: T_jet.level, unit: mm, sd: 3, systematic: 3}
  TI_T_jet: {measures: T_jet.T, sd: 0.3, systematic: 0.3}
  LAB_T_jet: {measures: T_jet.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_fuel: {measures: T_fuel.level, unit: mm, sd: 3, systematic: 3}
  TI_T_fuel: {measures: T_fuel.T, sd: 0.3, systematic: 0.3}
  LAB_T_fuel: {measures: T_fuel.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_diesel: {measures: T_diesel.level, unit: mm, sd: 3, systematic: 3}
  TI_T_diesel: {measures: T_diesel.T, sd: 0.3, systematic: 0.3}
  LAB_T_diesel: {measures: T_diesel.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_diesel2: {measures: T_diesel2.level, unit: mm, sd: 3, systematic: 3}
  TI_T_diesel2: {measures: T_diesel2.T, sd: 0.3, systematic: 0.3}
  LAB_T_diesel2: {measures: T_diesel2.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_gasoline: {measures: T_gasoline.level, unit: mm, sd: 3, systematic: 3}
  TI_T_gasoline: {measures: T_gasoline.T, sd: 0.3, systematic: 0.3}
  LAB_T_gasoline: {measures: T_gasoline.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
  LI_T_gasoline2: {measures: T_gasoline2.level, unit: mm, sd: 3, systematic: 3}
  TI_T_gasoline2: {measures: T_gasoline2.T, sd: 0.3, systematic: 0.3}
  LAB_T_gasoline2: {measures: T_gasoline2.base_density, sd: 0.8, systematic: 0.3, holds: 7d}
