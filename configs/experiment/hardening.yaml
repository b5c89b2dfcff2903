# @package _global_
defaults: [common, _self_]

scans: 50     # of each kind
discs: [ta, tb, solid_disc]
size: 256
photons: 5e5
implants:     # by the body: drawn, drawn and not corrected for water, or a patient's slice
  drawn: []   # all
  raw: [two steel hips, two titanium hips]
  real: [two steel hips, two titanium hips, two titanium screws]

quick:
  scans: 4
  discs: []
  size: 96
  implants: {drawn: [two steel hips], raw: [two steel hips], real: [two steel hips]}
