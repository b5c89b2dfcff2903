# @package _global_
defaults: [common, _self_]

size: 512
iterations: [5, 10, 20]
reference_iterations: 200

quick:
  size: 64
  iterations: [2]
  reference_iterations: 200
