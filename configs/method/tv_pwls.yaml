_target_: torchct.ImagePWLS
beta: ${oc.select:default_beta,2e6}
reestimate: false
max_weight: null
model_error: null               # of A x: a line integral, or auto; null: auto if beta is, else 0
nonnegative_beyond: null        # mm from the axis; null: chosen if beta is, else none
support_radius: null            # mm, beyond which x = 0; null: chosen if beta is, else none
penalty:
  _target_: torchct.TotalVariation
  delta: 9.6e-5                 # 1/mm: 5 HU
  axes: 2
solver:
  _target_: torchct.ConjugateGradient
  tol: null
  accuracy: null                # the share of the noise to stop at; null: a twentieth
  max_iter: 1000
  stop_after: null              # iterations that are enough; null: chosen if beta is
  nonnegative: false
  upper: null                   # 1/mm
  progress: true
