_target_: torchct.ImagePWLS
beta: ${oc.select:default_beta,1.5e5}
reestimate: false
max_weight: null
penalty:
  _target_: torchct.Quadratic
  neighbours: 8
solver:
  _target_: torchct.ConjugateGradient
  tol: null
  max_iter: 1000
  nonnegative: false
  progress: true
