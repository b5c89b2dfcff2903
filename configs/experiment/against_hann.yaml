# @package _global_
defaults: [common, _self_]

scans: [ta, tb, solid_disc]
every: 4
doses: [1.0, 0.1]  # of that measured
tuning:
  kl_betas: [1e3, 1e4, 1e5]
  deltas: [2e-4, 7e-4, 2e-3]                # 1/mm
  strengths: [30, 60, 120, 250, 500, 1000]  # beta times delta

size: 512
patients: 24
photons: [2e4, 1e5]

quick:
  scans: [ta]
  doses: [0.1]
  tuning: {kl_betas: [1e4], deltas: [], strengths: []}
  size: 64
  patients: 1
