# @package _global_
defaults: [common, _self_]

size: 512
photons: {shoulder: 5e4, qa_cylinder: 1e5}
sweeps: 40
betas: {gs: 3e5, icm: 600, kl: 3000}

quick:
  size: 64
  sweeps: 3
