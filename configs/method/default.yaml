# Stands for method=auto, unless a setting speaks to KL-PWLS: a method.* or fbp.* key, or
# write.sinogram=true. Outside the command it is KL-PWLS.
defaults: [kl_pwls, _self_]
