_target_: torchct.WienerFilter
smoothing: 7
