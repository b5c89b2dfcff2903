_target_: torchct.ICMPWLS
beta: ${oc.select:default_beta,400.0}
solver:
  _target_: torchct.CoordinateDescent
  tol: null
  max_iter: 1000
  relaxation: 1.5
  progress: true
