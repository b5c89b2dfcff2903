# @package _global_
defaults: [common, _self_]

size: 512    # pixels a side; views and channels follow in proportion
threads: 2
repeats: 5
parts: [astra, default, svmbir, restoration, wedge, backward, startup]
only: ""     # of the astra and default parts, just the rows whose names hold this text
other: null  # of the default part: a folder that holds another version, to be timed in turn
runs: 2      # of each kind in that part
later_slices: 16  # beyond the first two
svmbir_iterations: [10, 100]  # tried in turn, until it reaches the target
target_rmse: 52.5

quick:
  size: 64
  repeats: 1
  parts: [astra]
