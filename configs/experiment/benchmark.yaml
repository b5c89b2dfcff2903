# @package _global_
defaults: [common, _self_]

size: 512    # pixels a side; views and channels follow in proportion
threads: 2
repeats: 5
only: ""     # run just the rows whose names hold this text
