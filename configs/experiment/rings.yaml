# @package _global_
defaults: [common, _self_]

peer: true   # algotom, from the benchmark extra

quick:
  peer: false
