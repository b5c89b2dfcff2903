# The prior of Thibault et al. (2006).
_target_: torchct.ImagePWLS
beta: 600.0
reestimate: false
max_weight: null
penalty:
  _target_: torchct.GGMRF
  p: 1.2
  neighbours: 8
solver:
  _target_: torchct.CoordinateDescent
  tol: 0
  max_iter: 20
  relaxation: 1.0
  progress: true
