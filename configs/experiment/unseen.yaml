# @package _global_
# What the networks that are tested on other patients share.
defaults: [common, _self_]

size: 128
photons: 2e4
patients: 24
batch: 2
sweep: [5e4, 1e5, 2e5, 4e5, 8e5, 1.6e6]  # of the solves' beta
deltas_hu: [5, 20, 80]                   # of total variation

quick:
  size: 64
  patients: 2
  steps: 100
  sweep: [4e5]
  deltas_hu: [20]
