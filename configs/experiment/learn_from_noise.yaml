# @package _global_
defaults: [unseen, _self_]

scans: 64  # noisy ones, to train on
steps: 1200
learning_rate: 3e-3

quick:
  scans: 8
