# @package _global_
defaults: [common, _self_]

size: 512
photons: 5e4
realisations: 2
settings:
  Hann FBP: [1.0, 0.7, 0.5, 0.35]
  GS-PWLS: [3e4, 1e5, 3e5, 1e6]
  ICM-PWLS: [30, 100, 300, 1000]
  KL-PWLS: [30, 300, 3000, 10000]

quick:
  size: 128
  settings: {Hann FBP: [1.0, 0.5], GS-PWLS: [1e5, 1e6], ICM-PWLS: [30, 300], KL-PWLS: [100, 3000]}
