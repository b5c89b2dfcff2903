# @package _global_
defaults: [common, _self_]

size: 512
photons: 4e4
sigma: 8.0   # electronic noise, photons
width: 2.0   # of the mean-preserving filter
beta: 100.0
sweeps: 20

quick:
  size: 64
  sweeps: 2
