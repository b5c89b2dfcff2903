# The prior of Thibault et al. (2006).
defaults: [gs_pwls, _self_]
beta: 600.0
reestimate: false
penalty:
  _target_: torchct.GGMRF
  p: 1.2
solver:
  max_iter: 20
