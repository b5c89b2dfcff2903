# @package _global_
defaults: [common, _self_]

scans: 500
worst: 5     # scans that are listed

quick:
  scans: 11
  worst: 1
