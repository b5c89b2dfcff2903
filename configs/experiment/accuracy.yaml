# @package _global_
defaults: [common, _self_]

size: 512
photons: 5e4
helsinki:
  scans: [ta, tb, solid_disc]
  every: 8
  beta: 1e6
  delta: 2e-4  # 1/mm

quick:
  size: 64
  helsinki: {scans: [ta]}
