# @package _global_
defaults: [common, _self_]

scans: 100
size: 128    # pixels a side
worst: 5     # scans that are listed

quick:
  scans: 6
  size: 64
  worst: 1
