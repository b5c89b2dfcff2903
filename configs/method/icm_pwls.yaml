_target_: torchct.ICMPWLS
beta: auto           # 400 suits a clinical scan
solver:
  _target_: torchct.CoordinateDescent
  tol: null
  max_iter: 1000
  relaxation: 1.5
  progress: true
