# What is null comes from the file. A simulated scan takes it from the GE scanner.
file: null                # a YAML or JSON file of the keys below, or of ASTRA's
beam: null                # fan, parallel, cone, helical or vector
angles: null              # a number of views, a list of radians, or a file of angles
angle_unit: null          # degrees or radians, where the angles leave it open
arc_degrees: null         # that a number of views spreads over: 360 for a fan, 180 if parallel
channels: null
channel_pitch: null       # mm, at the detector
source_to_center: null    # mm
source_to_detector: null  # mm
detector: null            # arc or flat
offset: null              # channels, or auto, which is the default if the file does not say
slice_spacing: null       # mm, for the files that a stack is written to
# For a cone or a helix:
rows: null
row_pitch: null           # mm, at the detector; a cone's cells are square by default
# For a cone:
row_offset: null          # rows by which the detector's middle is above the source's plane, or auto
roll: null                # radians, or auto, which is the default if the file does not say
# For any flat detector:
align: null               # true finds each view's shifts, and the tilt of the axis, from the data
# For beam=vector, a list of vectors each, one a view; best kept in geometry.file. Then detector is one too.
source: null
direction: null
channel_step: null
row_step: null
# For a helix:
views: null
views_per_turn: null
feed: null                # mm a turn; its sign is the table's direction
first_angle: null         # radians
spot_shifts: null         # of a flying focal spot: [[radians, mm along z, mm outwards], ...]
