mean_preserving:
  _target_: torchct.MeanPreservingFilter
  width: 5.0
  passes: 2
  order: serpentine
