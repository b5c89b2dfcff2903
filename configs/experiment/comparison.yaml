# @package _global_
defaults: [common, _self_]

size: 512
photons: {shoulder: 5e4, qa_cylinder: 1e5}
sweeps: 40
betas: {gs: 3e5, icm: 600, kl: 3000}
matched_cutoffs: [0.8, 0.5]  # of Hann FBP, whose resolution the others are then set to

quick:
  size: 128
  photons: {shoulder: 5e3, qa_cylinder: 1e4}
  sweeps: 20
  matched_cutoffs: [0.8]
  betas: {gs: 2e5, icm: 100, kl: 1000}
