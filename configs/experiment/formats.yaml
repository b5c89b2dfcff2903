# @package _global_
defaults: [common, _self_]

parts: [rtk, spot, reading, export]
threads: 2
per_turn: 2304
rays_a_channel: 6
wires: [0, 60, 120]  # mm from the axis
read_views: [5000, 20000]
repeats: 1
export_side: 1024

quick:
  parts: [spot]
  per_turn: 576
  rays_a_channel: 3
  wires: [0, 30]
