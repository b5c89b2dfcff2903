_target_: torchct.FBP
window: ${fbp.window}
cutoff: ${fbp.cutoff}
interpolation: ${fbp.interpolation}
