# @package _global_
defaults: [common, _self_]

size: 512
photons: 1e5           # of the references
fractions: [1.0, 0.5]  # of that, at which the nonlinear methods are measured
realisations: 128
settings:
  ramp FBP: [1.0]
  Hann FBP: [1.0, 0.5, 0.25, 0.12]
  GS-PWLS: [1e6, 1e7]
  ICM-PWLS: [1000, 10000]
  KL-PWLS: [3e3, 3e4, 3e5]

quick:
  size: 64
  realisations: 8
  settings: {Hann FBP: [0.5], GS-PWLS: [1e6], ICM-PWLS: [300], KL-PWLS: [3000]}
