defaults:
  - _self_
  - counts: []
  - sinogram: []
  - method: kl_pwls
  - geometry: auto
  - launcher: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

input: null          # a scan to reconstruct, or an image to simulate a scan from
phantom: shoulder    # scanned when there is no input
output: outputs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false     # whether an earlier result in the output folder may be replaced
slices: null         # first:last of a volume, from 0 and without the last
seed: 0
threads: null        # null: all cores, or the job's share of them in a sweep

counts: {}           # stages on the counts, in order: counts=[mean_preserving,crosstalk_pwls]
sinogram: {}         # stages on the sinogram, before the method: sinogram=[wiener]

read:                # needed only where a file does not say
  kind: null         # image, sinogram or counts
  key: null          # which of several arrays
  series: null       # which of several DICOM series: its number or UID
  axes: null         # as stored, such as [views,slices,channels]
  units: null        # of an image: hu or attenuation
  spacing: null      # of an image's pixels, mm
  flats: null        # a file of readings through air, for counts
  darks: null
  decimal: null      # point or comma
  allow_gaps: false
  max_gigabytes: 16

mask:                # samples to give weight 0
  channels: []
  non_finite: false

write:
  formats: []        # beside image.npy: nifti, tiff, dicom
  sinogram: false    # the restored sinogram with its geometry, as sinogram.h5

grid:                # null: the file's own, or one that spans the detector's field
  shape: null        # a side, or [rows,columns]
  spacing: null      # mm

dose:                # for simulated scans
  photons: 5e4       # a ray, through air, at the detector's centre
  bowtie_edge: 1.0   # the fraction of them at its ends; 1 is no bowtie filter
  sigma: 0.0         # electronic noise, in photons
  gain_error: 0.0    # the scatter of the cells' gains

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
  reconstruction: wedge  # or rebin, to a fan-beam sinogram a slice
  slice_spacing: null    # mm; null: a row's width at the axis

projector:
  model: joseph      # or siddon, strip

fbp:
  window: ramp       # or shepp-logan, cosine, hamming, hann, blackman
  cutoff: 1.0        # of the Nyquist frequency
  interpolation: linear  # or area

water: 0.0192        # 1/mm, for Hounsfield units

hydra:
  # The command writes its own files.
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    name: torchct
    chdir: false
  callbacks:
    summary:
      _target_: torchct.cli.sweep.Summary
  help:
    template: |
      torchct: low-dose CT reconstruction. Settings are key=value, in any order.

      Start here
        torchct                                    a built-in phantom at low dose
        torchct input=scan.h5 output=out           reconstruct a scan; beta is chosen for you
        torchct input=dicom dose.photons=5e4       simulate a low dose from images, then restore

      It reads DICOM, NIfTI, TIFF, .npy, .npz, .mat, HDF5 and text tables, and writes image.npy
      (1/mm), report.png and metrics.json. If a file leaves something open, the message names the
      key that settles it.

      A bare array needs its geometry, in mm
        geometry=parallel geometry.channel_pitch=0.1
        geometry.channel_pitch=0.2 geometry.source_to_center=410 \
          geometry.source_to_detector=554 geometry.detector=flat
        geometry.file=scan.yaml                    the same keys, or ASTRA's, from a file
        geometry.angles=angles.txt                 if the views are not evenly spread

      Methods
        method=kl_pwls          the default: restores the sinogram in well under a second
        method=slice_kl_pwls    the same across the slices of a volume
        method=edge_pwls        iterative, keeps edges: the best images, and slower
        method=fbp              no restoration; fbp.window=hann smooths
        also icm_pwls, wiener, image_pwls, gs_pwls, volume_pwls and ggmrf_pwls

      More
        method.beta=3000                           your own strength; larger is smoother
        write.formats=[nifti,dicom]                in HU, for a viewer
        slices=100:120                             part of a volume; the same command resumes a run
        torchct -m method.beta=300,1000,3000       a sweep, ending in a table and a curve

      Every setting, with its default:
      $CONFIG
