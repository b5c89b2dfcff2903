_target_: torchct.SliceKLPWLS
beta: auto           # 2000 suits a clinical scan
window: 3            # slices that are transformed together
