_target_: torchct.SliceKLPWLS
beta: ${oc.select:default_beta,2000.0}
window: 3            # slices that are transformed together
