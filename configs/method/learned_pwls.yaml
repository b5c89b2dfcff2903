_target_: torchct.ImagePWLS
beta: ${oc.select:default_beta,1e5}
reestimate: false
max_weight: null
model_error: null               # of A x: a line integral, or auto; null: auto if beta is, else 0
nonnegative_beyond: null        # mm from the axis; null: chosen if beta is, else none
support_radius: null            # mm, beyond which x = 0; null: chosen if beta is, else none
penalty:
  _target_: torchct.RidgePrior.pretrained
  file: null                    # a prior.json from fine_tune; null: torchct's own weights
  convex: null                  # false: our weakly convex ones
  delta: null                   # 1/mm; null: from the scan's noise and contrast
  axes: null                    # 3 joins a stack's slices; null: only a cone's or a helix's
solver:
  _target_: torchct.ConjugateGradient
  tol: null
  accuracy: null                # the share of the noise to stop at; null: a twentieth
  max_iter: 1000
  stop_after: null              # iterations that are enough; null: chosen if beta is
  nonnegative: false
  upper: null                   # 1/mm
  progress: true
