# @package _global_
defaults: [common, _self_]

size: 512
realisations: 32

quick:
  size: 128
  realisations: 16
