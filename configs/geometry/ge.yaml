# The GE scanner of Wang et al. (2006), with as many views as the sinogram has.
defaults: [fan, _self_]
channels: 888
channel_pitch: 1.0239
source_to_center: 541.0
source_to_detector: 949.075
detector: arc
