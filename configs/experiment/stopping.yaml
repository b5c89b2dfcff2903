# @package _global_
defaults: [common, _self_]

size: 64
penalties: [Quadratic, Hyperbola, Huber, TotalVariation]
photons: [1e3, 1e4, 1e5, 1e6]
betas: [0.1, 1, 10]   # times the best
samples:              # mm, and the largest line integral
  - {pixel: 0.01, depth: 0.5}
  - {pixel: 0.1, depth: 2.5}
  - {pixel: 1.0, depth: 6.0}

quick:
  size: 32
  penalties: [Hyperbola]
  photons: [1e3, 1e6]
  betas: [0.1, 10]
  samples: [{pixel: 0.01, depth: 0.5}, {pixel: 1.0, depth: 6.0}]
