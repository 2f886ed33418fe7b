# The plant of the case steam-cycle, written with fluid streams.
unit: kg/s
key: [Q, efficiency]
streams:
  ms: {from: boiler, to: turbine, fluid: steam, orifice: 0.8}
  ex1: {from: turbine, to: hp_shell, fluid: steam}
  dr1: {from: hp_shell, to: dea, fluid: water, pressure_of: ex1}
  ex2: {from: turbine, to: dea, fluid: steam}
  ps: {from: turbine, state_of: ex2}
  ex3: {from: turbine, to: lp_shell, fluid: steam}
  dr3: {from: lp_shell, to: cond, fluid: water, pressure_of: ex3}
  exh: {from: turbine, to: cond, fluid: wet steam}
  mu: {to: cond}
  c1: {from: cond, to: lp_tube, fluid: water}
  c2: {from: lp_tube, to: dea, fluid: water, pressure_of: c1}
  f1: {from: dea, to: pump, fluid: saturated water}
  f2: {from: pump, to: hp_tube, fluid: water}
  fa: {from: hp_tube, to: boiler, fluid: water, orifice: 0.09}
  fb: {from: hp_tube, to: boiler, state_of: fa, orifice: 0.09}
  bd: {from: boiler, fluid: saturated water}
nodes: {boiler: {heat: Q}, turbine: {work: P_el / 0.985}, pump: {work: -W_pump}}
exchangers: {hp: {hot: hp_shell, cold: hp_tube}, lp: {hot: lp_shell, cold: lp_tube}}
derived: {efficiency: {formula: 100 * P_el / Q, unit: "%"}}
sensors:
  m_dp_a: {measures: fa.dp, u95: 0.5%}
  m_dp_b: {measures: fb.dp, u95: 0.5%}
  m_dp_ms: {measures: ms.dp, u95: 0.5%}
  m_C_a: {measures: fa.C, u95: 1%, value: 1}
  m_C_b: {measures: fb.C, u95: 1%, value: 1}
  m_C_ms: {measures: ms.C, u95: 2%, value: 1}
  m_c2: {measures: c2, u95: 1%}
  m_f1: {measures: f1, u95: 1.5%}
  m_dr1: {measures: dr1, u95: 3%}
  m_ps: {measures: ps, u95: 2%}
  m_mu: {measures: mu, u95: 2%}
  m_bd: {measures: bd, u95: 5%}
  m_p_ms: {measures: ms.p, u95: 0.6}
  m_T_ms: {measures: ms.T, u95: 2.5}
  m_p_drum: {measures: bd.p, u95: 1.0}
  m_p_fw: {measures: fa.p, u95: 1.0}
  m_T_fa: {measures: fa.T, u95: 1.0}
  m_T_fb: {measures: fb.T, u95: 1.0}
  m_p_ex1: {measures: ex1.p, u95: 0.15}
  m_T_ex1: {measures: ex1.T, u95: 2.0}
  m_T_dr1: {measures: dr1.T, u95: 1.5}
  m_p_f2: {measures: f2.p, u95: 1.0}
  m_T_f2: {measures: f2.T, u95: 0.8}
  m_p_ex2: {measures: ex2.p, u95: 0.05}
  m_T_ex2: {measures: ex2.T, u95: 2.0}
  m_p_dea: {measures: f1.p, u95: 0.05}
  m_T_dea: {measures: f1.T, u95: 0.8}
  m_p_c: {measures: c1.p, u95: 0.2}
  m_T_c1: {measures: c1.T, u95: 0.6}
  m_T_c2: {measures: c2.T, u95: 0.8}
  m_p_ex3: {measures: ex3.p, u95: 0.01}
  m_T_ex3: {measures: ex3.T, u95: 2.0}
  m_T_dr3: {measures: dr3.T, u95: 1.0}
  m_p_k: {measures: exh.p, u95: 0.002}
  m_P_el: {measures: P_el, u95: 0.3%}
  m_W_pump: {measures: W_pump, u95: 4%}
correlations: [[m_C_a, m_C_b, 0.5]]
