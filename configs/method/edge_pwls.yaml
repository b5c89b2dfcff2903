defaults: [image_pwls, _self_]  # beta=4e5 suits a clinical scan
penalty:
  _target_: torchct.Hyperbola   # or Huber, QGGMRF
  delta: 3.84e-4                # 1/mm: 20 HU
