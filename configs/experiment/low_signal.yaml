# @package _global_
defaults: [common, _self_]

size: 256
photons: 2e4
sigma: 45.0             # electronic noise, photons
width: 20.0             # of the mean-preserving filter
realisations: 5
fwhm: 3.0               # mm, between the rods; null: that of the paper's full method at `beta`
beta: 15.0              # where the search for that method starts
plain_beta: 600.0       # and for weights that ignore the electronic noise
max_weight: null
start_iterations: 200   # of CG; the band between the rods settles slowly
sweeps: 5

quick:
  size: 64
  realisations: 2
  fwhm: null
  beta: 300.0
  plain_beta: 3000.0
  start_iterations: 100
  sweeps: 2
