crosstalk_likelihood:
  _target_: torchct.CrosstalkLikelihood
  beta: 30.0
