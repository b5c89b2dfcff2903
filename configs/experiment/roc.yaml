# @package _global_
defaults: [common, _self_]

size: 512
realisations: 250      # a class: half to train the observer, half to test it
tuning_realisations: 48
internal_noise: 20.0   # HU mm; alone, it would hold the index to about 3.5
target_auc: 0.92       # of Hann FBP with a cutoff of 0.8; it sets the dose
checks: 6              # Gauss-Seidel solves that the linear GS-PWLS arm is compared with
settings:
  ramp FBP: [1.0]  # the least smoothing that FBP has
  Hann FBP: [1.0, 0.7, 0.5, 0.35, 0.25]
  GS-PWLS: [3e3, 1e4, 3e4, 1e5, 1e6]
  ICM-PWLS: [3, 10, 30, 100, 300, 1000]
  KL-PWLS: [10, 100, 300, 1e3, 1e4]

quick:
  size: 128
  realisations: 48
  tuning_realisations: 16
  target_auc: 0.8
  checks: 4
  settings:
    Hann FBP: [1.0, 0.3]
    GS-PWLS: [1e5, 1e8]
    ICM-PWLS: [30, 1e4]
    KL-PWLS: [300, 1e6]
