# @package _global_
defaults: [unseen, _self_]

stages: 3
steps: 800
learning_rate: 3e-3
