# @package _global_
defaults: [common, _self_]

size: 256
photons: 4e5                 # of Hann FBP: the dose of 1e5 at 512, which has four times the rays
modulation: 0.0              # of the tube's current, for every method; 0.5 is usual
fractions: [1.0, 0.5]        # of that, at which each method is measured
realisations: 24             # pairs of scans, each with a lesion at every place
tuning_realisations: 4
internal_noise: 20.0         # HU mm, as in the ROC study
settings:
  ramp FBP: [1.0]
  Hann FBP: [1.0, 0.8, 0.6, 0.45, 0.3]
  GS-PWLS: [3e5, 1e6, 3e6, 1e7]
  ICM-PWLS: [30, 100, 300, 1000, 3000, 1e4]
  KL-PWLS: [30, 300, 1e3, 3e3, 1e4, 3e4, 1e5]
  hyperbola: [0.1, 0.3, 1, 3]  # times the beta that the command chooses
  learned prior: [0.1, 0.3, 1, 3]
  the default: [1]

quick:
  size: 128
  photons: 16e5
  fractions: [1.0, 0.25]
  realisations: 4
  settings:
    ramp FBP: []
    Hann FBP: [1.0]
    GS-PWLS: [1e5]
    ICM-PWLS: []
    KL-PWLS: [300]
    hyperbola: []
    learned prior: []
