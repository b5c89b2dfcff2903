# @package _global_
defaults: [common, _self_]

size: 512
photons: 5e4            # for the patient's slice
cylinder_photons: 2e5
scans: 4                # of the cylinder
repeats: 900            # of the calibration
cutoffs: [0.25, 0.4, 0.55, 0.7, 0.85, 1.0]

quick:
  size: 256
  scans: 2
  cutoffs: [0.4, 0.7]
