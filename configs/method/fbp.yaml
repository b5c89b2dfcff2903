_target_: torchct.FBP
window: ${oc.select:fbp.window,ramp}
cutoff: ${oc.select:fbp.cutoff,1.0}
interpolation: ${oc.select:fbp.interpolation,linear}
