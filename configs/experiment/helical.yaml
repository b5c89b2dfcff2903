# @package _global_
defaults: [common, _self_]

views: 5510
size: 512
subsamples: 2
beta: 2e12
kl_beta: 1000

quick:
  views: 1500
  size: 64
  subsamples: 1
