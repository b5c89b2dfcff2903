# Wang et al. (2006), section 2.2: 40 Gauss-Seidel sweeps, with the variance re-estimated.
defaults: [image_pwls, _self_]
reestimate: true
solver:
  _target_: torchct.CoordinateDescent
  tol: 0
  max_iter: 40
  relaxation: 1.0
