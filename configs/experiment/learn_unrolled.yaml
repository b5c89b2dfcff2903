# @package _global_
defaults: [common, _self_]

size: 256
photons: 1e4
stages: 2
strength: 3e6
steps: 240
batch: 2
learning_rate: 3e-3
sweep: [1e5, 2e5, 4e5, 8e5]

quick:
  size: 32
  steps: 2
  sweep: [1e6]
