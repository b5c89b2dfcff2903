# @package _global_
defaults: [common, _self_]

size: 512
slices: [40, 413]
arguments: [method=slice_kl_pwls, method.beta=2000]

quick:
  size: 64
  slices: [40]
  arguments: [method=slice_kl_pwls, method.beta=2000, geometry.angles=60]
