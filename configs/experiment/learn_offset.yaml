# @package _global_
defaults: [common, _self_]

size: 96
photons: 1e6
offset: 3.25
steps: 60
batch: 2
learning_rate: 0.25

quick:
  size: 32
  steps: 50
