# Wang et al. (2006), section 2.2: 40 Gauss-Seidel sweeps, with the variance re-estimated.
_target_: torchct.ImagePWLS
beta: ${oc.select:default_beta,1.5e5}
reestimate: true
max_weight: null
penalty:
  _target_: torchct.Quadratic
  neighbours: 8
solver:
  _target_: torchct.CoordinateDescent
  tol: 0
  max_iter: 40
  relaxation: 1.0
  progress: true
