# The worked example of VDI 2048 part 1 (2000), as the OpenModelica User's Guide quotes it. chi2 is
# from a dense calculation.
plant:
  name: vdi2048
  variables:
    mFDKEL: {}
    mFDKELL: {}
    mSPL: {}
    mSPLL: {}
    mV: {}
    mHK: {}
    mA7: {}
    mA6: {}
    mA5: {}
    mHDNK: {}
    mD: {}
    mFD1: {}
    mFD2: {}
    mFD3: {}
    mHDANZ: {}
  equations: {e1: mFDKEL + mFDKELL - 0.2 * mV - mFD1 = 0, e2: mSPL + mSPLL - 0.6 * mV - mFD2
      = 0, e3: 0.4 * mV + mHK + mA7 + mA6 + mA5 - mFD3 = 0, e4: mA7 + mA6 + mA5 - mHDANZ =
      0, e5: mFD1 - mFD2 = 0, e6: mFD2 - mFD3 = 0, e7: '- mHDNK + mHDANZ = 0'}
  sensors:
    F_mFDKEL: {measures: mFDKEL, u95: 2.5}
    F_mFDKELL: {measures: mFDKELL, u95: 2.5}
    F_mSPL: {measures: mSPL, u95: 0.535}
    F_mSPLL: {measures: mSPLL, u95: 0.532}
    F_mV: {measures: mV, u95: 0.105}
    F_mHK: {measures: mHK, u95: 0.854}
    F_mA7: {measures: mA7, u95: 0.168}
    F_mA6: {measures: mA6, u95: 0.058}
    F_mA5: {measures: mA5, u95: 0.058}
    F_mHDNK: {measures: mHDNK, u95: 0.205}
    F_mD: {measures: mD, u95: 0.272}
  correlations:
  - [F_mFDKEL, F_mFDKELL, 0.2]
  - [F_mSPL, F_mSPLL, 0.39951]
readings: {F_mFDKEL: 46.241, F_mFDKELL: 45.668, F_mSPL: 44.575, F_mSPLL: 44.319, F_mV: 0.525,
  F_mHK: 69.978, F_mA7: 10.364, F_mA6: 3.744, F_mA5: 4.391, F_mHDNK: 18.498, F_mD: 2.092}
expected:
  estimate: {mFDKEL: 44.696, mFDKELL: 44.123, mSPL: 44.643, mSPLL: 44.386, mV: 0.524, mHK: 70.005,
    mA7: 10.364, mA6: 3.744, mA5: 4.391, mHDNK: 18.499, mD: 2.092, mFD1: 88.714, mFD2: 88.714,
    mFD3: 88.714, mHDANZ: 18.499}
  u95: {mFDKEL: 1.611, mFDKELL: 1.611, mSPL: 0.425, mSPLL: 0.424, mV: 0.105, mHK: 0.615, mA7: 0.133,
    mA6: 0.057, mA5: 0.057, mHDNK: 0.137, mD: 0.272, mFD1: 0.613, mFD2: 0.613, mFD3: 0.613,
    mHDANZ: 0.137}
  dof: 3
  chi2: 2.53705
