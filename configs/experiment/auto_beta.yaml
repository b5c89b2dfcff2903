# @package _global_
defaults: [common, _self_]

size: 512
photons: [2e4, 5e4, 2e5]
slices: {kl_pwls: 8, icm_pwls: 8, image_pwls: 1}  # how many each method runs on
step: 1.25  # of the fine sweep

quick:
  size: 64
  photons: [5e4]
  slices: {kl_pwls: 1, icm_pwls: 0, image_pwls: 0}
