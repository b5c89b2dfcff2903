# @package _global_
defaults: [common, _self_]

repeats: 900
views: 24
channels: 888
photons: 1e6
bowtie_edge: 0.3
eta: 1.0

quick:
  views: 4
  channels: 64
