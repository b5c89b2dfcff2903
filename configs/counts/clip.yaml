clip:
  _target_: torchct.ClipCounts
  floor: 0.5
