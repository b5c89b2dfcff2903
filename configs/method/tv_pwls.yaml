_target_: torchct.ImagePWLS
beta: ${oc.select:default_beta,2e6}
reestimate: false
max_weight: null
penalty:
  _target_: torchct.TotalVariation
  delta: 9.6e-5                 # 1/mm: 5 HU
  axes: 2
solver:
  _target_: torchct.ConjugateGradient
  tol: null
  max_iter: 1000
  nonnegative: false
  progress: true
