# @package _global_
defaults: [common, _self_]

parts: [exact, speed, alignment, bones]  # and rtk, with the benchmark extra
size: 256     # voxels and cells a side; the views follow in proportion
repeats: 2
aligned_size: 128
aligned_views: 240
photons: 1e5

quick:
  parts: [exact, alignment]
  size: 96
  aligned_size: 48
  aligned_views: 90
