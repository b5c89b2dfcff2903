# @package _global_
defaults: [common, _self_]

size: 512
photons: 2e4
sigma: 45.0  # electronic noise, photons
beta: 4e5
repeats: 5

quick:
  size: 128
  repeats: 1
