# @package _global_
defaults: [common, _self_]

size: 512
realisations: 250      # a class: half to train the observer, half to test it
tuning_realisations: 64
target_auc: 0.92       # of Hann FBP; it sets the dose
checks: 8              # whole solves that the linear GS-PWLS arm is compared with
settings:
  Hann FBP: [0.8, 0.5, 0.25, 0.12]
  GS-PWLS: [1e5, 1e6, 1e7]
  ICM-PWLS: [100, 1000, 10000]
  KL-PWLS: [300, 3e3, 3e4, 3e5]

quick:
  size: 64
  realisations: 16
  tuning_realisations: 8
  checks: 2
  settings: {Hann FBP: [0.8], GS-PWLS: [1e6], ICM-PWLS: [100], KL-PWLS: [300, 3000]}
