# @package _global_
defaults: [common, _self_]

input: null            # a DICOM series or NIfTI volume; null is the phantom
insert: true           # add a polyp and tagged fluid; false for a volume that has its own
phantom_spacing: 0.8
mas: [50, 10]          # simulated doses, beside the original
photons_per_mas: 2000  # a ray, at the detector's centre
bowtie_edge: 0.2
beta: null             # null, here and below: the best near the wall, at each dose
hann_cutoff: null
frame_every: 3         # mm along the centreline

quick:
  phantom_spacing: 2.0
  mas: [0.2]
  frame_every: 40
