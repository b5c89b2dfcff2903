# @package _global_
defaults: [common, _self_]

size: 256
photons: 2e4
sigma: 45.0             # electronic noise, photons
width: 20.0             # of the mean-preserving filter
beta: 300.0             # of the paper's full method; the others are matched to its resolution
plain_beta: 3000.0      # where that search starts for weights that ignore the electronic noise
max_weight: null
start_iterations: 400   # of CG; the band between the rods settles slowly
sweeps: 10

quick:
  size: 64
  start_iterations: 100
  sweeps: 2
