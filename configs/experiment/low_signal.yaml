# @package _global_
defaults: [common, _self_]

size: 512
photons: 2e4
sigma: 45.0   # electronic noise, photons
width: 20.0   # of the mean-preserving filter
beta: 300.0
plain_beta: 3000.0  # weights that ignore the electronic noise are far larger
max_weight: 1000.0
start_iterations: 40
sweeps: 10

quick:
  size: 64
  start_iterations: 2
  sweeps: 2
