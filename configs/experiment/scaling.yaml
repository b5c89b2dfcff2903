# @package _global_
defaults: [common, _self_]

sizes: [128, 256, 512, 1024]
repeats: 3
deepinv_size: 256
device: cpu  # or cuda, to time the Triton kernels beside the torch path

quick:
  sizes: [64]
  repeats: 1
  deepinv_size: 32
