# The helical scanner of Forthmann et al.
defaults: [auto, _self_]
beam: helical
views_per_turn: 1160
channels: 672
channel_pitch: 1.4
rows: 16
row_pitch: 1.14
source_to_center: 570.0
source_to_detector: 1040.0
feed: 4.0
