_target_: torchct.KLPWLS
beta: ${oc.select:default_beta,3000.0}
window: 3            # views that are transformed together
