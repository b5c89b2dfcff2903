defaults:
  - _self_
  - counts: []
  - sinogram: []
  - method: default
  - geometry: auto
  - launcher: null
  - application: torchct

input: null          # a scan to reconstruct, or an image to simulate a scan from
phantom: shoulder    # scanned when there is no input
output: outputs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false     # whether an earlier result in the output folder may be replaced
slices: null         # first:last of a volume, from 0 and without the last
views: null          # first:last of a measured scan, such as one turn of a time series
choices: null        # an earlier run's folder or choices.json: its method, beta and hardening
seed: 0
threads: null        # null: all cores, or the job's share of them in a sweep
device: null         # where the method runs; null: cpu
dtype: null          # float32, the default, or float64
slab_gigabytes: null # the memory for each slab of a cone or a helix; null: 2.5, or 8 for a solve

strength: 1.0        # times the automatic beta: below 1 is sharper and noisier, above 1 smoother
default_beta: auto   # of each method that states none
method:
  beta: default      # of a method whose config gives none, so that a sweep of beta can include it

counts: {}           # stages on the counts, in order: counts=[mean_preserving,crosstalk_pwls]
sinogram: {}         # stages on the sinogram, before the method: sinogram=[wiener]

read:                # needed only where a file does not say
  kind: null         # image, sinogram or counts
  key: null          # which of several arrays
  series: null       # which of several DICOM series: its number or UID
  axes: null         # as stored, such as [views,slices,channels]
  flip: []           # rows, if the first is the top of each picture; channels
  units: null        # of an image: hu or attenuation
  spacing: null      # of an image's pixels, mm
  flats: null        # readings through air, for counts: a file, [before,after], or a number
  darks: null        # a file, or a number
  decimal: null      # point or comma
  projections: null  # the MetaImage file that goes with RTK's geometry
  allow_gaps: false
  allow_links: false # whether a file may link to one outside its own folder
  binning: 1         # averages a cone's cells in squares of this side, for a quick preview
  max_gigabytes: 16  # the most memory that a grid, or what is read at once, may take

mask:                # samples to give weight 0
  channels: []
  non_finite: false

correct:             # a measured scan's defects: auto acts where one is clear; true forces; false
  shading: auto      # the shadow of a collimator; with no flats, a fading beam too
  saturation: auto   # readings at the detector's limit get weight 0
  cells: auto        # dead, hot, stuck and intermittent ones get weight 0
  zingers: auto
  views: auto        # blocked ones get weight 0
  drift: auto        # of the source's brightness, or of the exposure since the flats
  metal: auto        # its bands and flares go, and starved rays behind it get weight 0
  stripes: auto      # which would become rings; or a strength, of which auto is 1
  truncation: auto   # an object wider than the detector
  tilt: auto         # of the axis, from slice to slice
  hardening: auto    # of the beam: undone if no method is stated; or file, or [0,c1,c2,...]

write:
  formats: []        # beside image.npy: nifti, tiff, zarr, dicom
  units: hu          # of those; or attenuation, in 1/mm
  dtype: null        # of nifti, tiff and zarr: float32 or uint16; null: the image's own
  window: null       # [low,high] in those units, which uint16 spans; null: every value
  sinogram: false    # the restored sinogram with its geometry, as sinogram.h5

grid:                # null: the file's own, or one that spans the detector's field
  shape: null        # a side, or [rows,columns]; for a cone also [slices,rows,columns]
  spacing: null      # mm
  slice_spacing: null  # mm, for a cone
  center: null       # [x,y,z] in mm, for a cone's region of interest

dose:                # for simulated scans
  photons: 5e4       # a ray, through air, at the detector's centre
  bowtie_edge: 1.0   # the fraction of them at its ends; 1 is no bowtie filter
  modulation: 0.0    # of the tube's current, at the same mean: 0.5 is usual, and 1 the most
  sigma: 0.0         # electronic noise, in photons
  gain_error: 0.0    # the scatter of the cells' gains
  fraction: null     # for a measured scan: adds the noise that leaves this share of its dose

detector:
  crosstalk: false   # true for Forthmann's kernel, or 3 x 3 numbers
  module: [16, 16]   # rows and channels that crosstalk stays within
  hardening: null    # [[ideal line integrals], [measured ones]]

noise:               # variance = f exp(p / eta)
  f: null            # null: from the dose if simulated, else from the scan itself
  eta: 1.0
  calibration: null  # a saved noise model
  weights: model     # or counts, for Thibault's equation 18

helical:
  reconstruction: wedge  # in 3D, for solves too; or rebin, to a sinogram a slice
  slice_spacing: null    # mm; null: a row's width at the axis

projector:
  model: joseph      # or siddon, strip

fbp:
  window: ramp       # or shepp-logan, cosine, hamming, hann, blackman
  cutoff: 1.0        # of the Nyquist frequency
  interpolation: linear  # or area

fine_tune:           # trains learned_pwls's prior on the input, and writes it as prior.json
  steps: 0           # try 40
  slices: 8          # the most of a stack to train on
  learning_rate: 0.01
  reference: true    # whether input images are the target; a measured scan's are held-out views

rank:                # how a sweep's jobs are compared
  by: null           # rmse_hu, psnr, ssim, risk, or module.function; null: rmse_hu, or else risk
  best: null         # least or most; null: most for psnr and ssim

water: 0.0192        # 1/mm, for Hounsfield units; a file's own wins, unless this is stated
