_target_: torchct.PenalisedLikelihood   # on the counts; the scan gives its PoissonCounts
beta: ${oc.select:default_beta,4e5}
model_error: null               # of A x: a line integral, or auto; null: auto if beta is, else 0
nonnegative_beyond: null        # mm from the axis; null: chosen if beta is, else none
support_radius: null            # mm, beyond which x = 0; null: chosen if beta is, else none
penalty:
  _target_: torchct.Hyperbola   # or Huber, QGGMRF, RidgePrior.pretrained
  delta: 3.84e-4                # 1/mm: 20 HU
  neighbours: 8
solver:
  _target_: torchct.ConjugateGradient
  tol: null
  accuracy: null                # the share of the noise to stop at; null: a twentieth
  max_iter: 1000
  stop_after: null              # iterations that are enough; null: chosen if beta is
  nonnegative: false
  upper: null                   # 1/mm
  progress: true
