# @package _global_
defaults: [common, _self_]

slice: colonography/singles/1-051.dcm
size: 512
photons: 5e4
repeats: 5

diameters: [3, 5, 8]         # mm
contrasts: [-30, 100]        # HU
copies: 3
disc_contrasts: [50, 1000]   # HU

quick:
  size: 192
  repeats: 2
  diameters: [8]
  copies: 1
