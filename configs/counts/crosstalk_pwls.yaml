crosstalk_pwls:
  _target_: torchct.CrosstalkPWLS
  beta: 0.0
  weighting: counts
  tile: null
  overlap: 4
  solver:
    _target_: torchct.ConjugateGradient  # or BandedCholesky
