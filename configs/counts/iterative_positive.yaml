iterative_positive:
  _target_: torchct.IterativePositiveFilter
  beta: 25.0
