# @package _global_
defaults: [common, _self_]

size: 128
photons: 5e3
stages: 2
strength: 1e7
steps: 300
batch: 2
learning_rate: 3e-3
sweep: [2.5e4, 5e4, 1e5, 2e5, 4e5, 8e5]

quick:
  size: 32
  steps: 2
  sweep: [1e6]
