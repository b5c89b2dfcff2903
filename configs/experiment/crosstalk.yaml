# @package _global_
defaults: [common, _self_]

views: 1160
size: 512
beta: 2e12
tile: [16, 32]
pwls_betas: [0, 2e12, 8e12, 3e13]
likelihood_betas: [0, 100, 400, 1500]
surrogate_iterations: 20
timing_views: 5510

quick:
  views: 8
  size: 64
  tile: [16, 336]
  pwls_betas: [0]
  likelihood_betas: [100]
  surrogate_iterations: 2
  timing_views: 2
