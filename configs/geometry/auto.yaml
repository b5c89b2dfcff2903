# What is null comes from the file. A simulated scan takes it from the GE scanner.
beam: null                # fan or parallel
angles: null              # a number of views, or a list of radians
arc_degrees: null         # that a number of views spreads over: 360 for a fan, 180 if parallel
channels: null
channel_pitch: null       # mm, at the detector
source_to_center: null    # mm
source_to_detector: null  # mm
detector: null            # arc or flat
offset: null              # channels
