# @package _global_
defaults: [common, _self_]

parts: [cone, slice, length]
threads: 2
scans: null     # a folder that keeps the scans for later runs; they take 4.5 GB
other: null  # another copy of the repository, to be measured instead

views: 360
side: 512
photons: 20000
compressions: [null, zlib]

turns: [6, 12]
coarser: 1      # than Mayo's 736 x 64 cells and 2304 views a turn
slice: {method: kl_pwls, slices: 100, grid: null}
length: {method: auto, grid: null}

quick:
  views: 48
  side: 32
  compressions: [zlib]
  turns: [3]
  coarser: 16
  slice: {method: kl_pwls, slices: 2, grid: 32}
  length: {method: fbp, grid: 32}
