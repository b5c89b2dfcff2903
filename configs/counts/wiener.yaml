wiener:
  _target_: torchct.WienerFilter
  smoothing: 7
  noise:
    _target_: torchct.noise.Anscombe
    sigma: ${oc.select:dose.sigma,0.0}
