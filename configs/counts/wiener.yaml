wiener:
  _target_: torchct.WienerFilter
  smoothing: 7
  noise:
    _target_: torchct.noise.Anscombe
    sigma: ${dose.sigma}
