# @package _global_
defaults: [common, _self_]

input: null  # as for the colonography experiment
phantom_spacing: 0.8
mas: [10, 3, 1]
realisations: 80  # a class
photons_per_mas: 2000  # a ray, at the detector's centre
bowtie_edge: 0.2
beta: 2000
hann_cutoff: 0.8

quick:
  phantom_spacing: 2.0
  mas: [1]
  realisations: 12
