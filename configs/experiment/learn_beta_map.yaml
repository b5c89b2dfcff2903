# @package _global_
defaults: [common, _self_]

size: 256
photons: 1e4
start: 500.0
steps: 400
batch: 2
learning_rate: 3e-3
sweep: [100, 200, 300, 400, 500, 700, 1000, 2000]

quick:
  size: 32
  steps: 2
  sweep: [500]
