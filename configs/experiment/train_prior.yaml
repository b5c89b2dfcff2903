# @package _global_
defaults: [common, _self_]

filters: 24
filter_size: 5

size: 80
lessons: 120  # batches of scans
batch: 6
scans: [[160, 0.7], [160, 0.8], [120, 1.0], [160, 0.75], [80, 0.9]]  # views; a channel, in pixels
depths: [2, 6]         # the largest line integral
streaks: 1.2           # by how much it may vary with the direction
noises: [0.02, 0.15]   # of Hann FBP, over the main material

epochs: {convex: 8, weakly_convex: 3}
learning_rate: 0.012

quick:
  filters: 8
  filter_size: 3
  size: 32
  lessons: 2
  batch: 2
  scans: [[48, 1.0]]
  epochs: {convex: 4, weakly_convex: 1}
