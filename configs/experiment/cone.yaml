# @package _global_
defaults: [common, _self_]

parts: [rtk, mbirtorch, pwls, helix, large]
threads: 2
size: 256    # voxels and cells a side; the views follow in proportion
repeats: 3
operators: [forward, back, fdk]  # of the rtk part
photons: 2e3
beta: 1e5
cutoffs: [1.0, 0.8, 0.6, 0.5, 0.4, 0.3]
mbir_size: 64
mbir_settings:  # mbirtorch's weights and sharpness, about its best
  - [transmission_root, -1.5]
  - [transmission_root, -2]
  - [transmission_root, -2.5]
  - [transmission, -2]
helix_size: 64
helix_betas: [1e4, 3e4, 1e5]
large: [[256, 180], [512, 360], [1024, 720]]  # sides and views; the last needs 8 GB of disk

quick:
  parts: [pwls, helix]
  size: 48
  photons: 3e2
  helix_size: 24
  helix_betas: [5e4]
