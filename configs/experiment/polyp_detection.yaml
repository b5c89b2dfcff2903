# @package _global_
defaults: [common, _self_]

input: null  # as for the colonography experiment
phantom_spacing: 0.8
mas: [10, 3, 1]
realisations: 80  # a class
photons_per_mas: 2000  # a ray, at the detector's centre
bowtie_edge: 0.2
beta: null             # null, here and below: the best near the wall, at each dose
hann_cutoff: null

quick:
  phantom_spacing: 2.0
  mas: [0.2]
  realisations: 32
