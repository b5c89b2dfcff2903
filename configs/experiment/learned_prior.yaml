# @package _global_
defaults: [common, _self_]

parts: [patients, helsinki]
priors: [convex]  # or [convex, weakly convex]

size: 512
patients: 24
photons: [2e4, 1e5]

scans: [ta, tb, solid_disc]
every: 4
doses: [1.0, 0.1]  # of that measured
steps: 30          # of fine-tuning

quick:
  parts: [patients]
  priors: [convex]
  size: 128
  patients: 1
  photons: [2e4]
