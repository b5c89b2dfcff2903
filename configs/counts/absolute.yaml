absolute:
  _target_: torchct.AbsoluteCounts
  floor: 0.5
