# @package _global_
defaults: [common, _self_]

size: 512
repeats: 3

quick:
  size: 64
  repeats: 1
