# @package _global_
defaults: [common, _self_]

goal: rmse  # or detectability
size: 256
photons: 1e4
start: ${starts.${goal}}
starts: {rmse: 30.0, detectability: 1000.0}  # below some hundreds, the index is flat in beta
steps: 80
batch: 2
learning_rate: 0.25
realisations: 8       # in each item, for detectability
internal_noise: 20.0  # of its observer, HU mm
sweep: [10, 30, 100, 200, 300, 500, 700, 1000, 1500, 2000, 3000, 5000, 1e4, 3e4, 1e5]

quick:
  size: 64
  steps: 25
  realisations: 6
  sweep: [30, 100, 300, 1000, 3000, 1e4, 3e4, 1e5]
