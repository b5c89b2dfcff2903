# @package _global_
# How Hydra behaves as the torchct command, whichever config holds the settings.
defaults:
  - override /hydra/job_logging: disabled
  - override /hydra/hydra_logging: disabled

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
        torchct input=scan.h5 output=out           reconstruct a scan; all is chosen for you
        torchct input=dicom dose.photons=5e4       simulate a low dose from images, then restore

      It reads scanners' own folders, DICOM, NIfTI, TIFF, PNG, JPEG, .npy, .npz, .mat, HDF5 and text
      tables, and writes image.npy (1/mm), report.html, report.png and metrics.json. If a file leaves
      something open, the message names the key that settles it.

      A bare array needs its geometry, in mm
        geometry=parallel geometry.channel_pitch=0.1
        geometry.channel_pitch=0.2 geometry.source_to_center=410 \
          geometry.source_to_detector=554 geometry.detector=flat
        geometry=cone ...                          the same for a flat panel with rows
        geometry.file=scan.yaml                    the same keys, or ASTRA's, from a file
        geometry.angles=angles.txt                 if the views are not evenly spread

      Methods
        method=auto             the default: the best of Hann FBP, kl_pwls, learned_pwls and edge_pwls
        method=kl_pwls          restores the sinogram in well under a second
        method=slice_kl_pwls    the same across the slices of a volume
        method=learned_pwls     iterative, with a learned prior: the best images, and slower
        method=edge_pwls        the same with a plain penalty, which suits a few flat materials
        method=fbp              no restoration; fbp.window=hann smooths
        also icm_pwls, wiener, image_pwls, gs_pwls, tv_pwls, volume_pwls, ggmrf_pwls and poisson

      More
        method.beta=3000                           your own strength, for kl_pwls if no method= is named
        fine_tune.steps=40                         trains that prior on this input: prior.json
        write.formats=[nifti,dicom]                in HU, for a viewer
        write.formats=[tiff,zarr] write.units=attenuation write.dtype=uint16   for other samples
        input=[oak,ash] choices=out                a batch, with an earlier run's method and beta
        read.binning=4 method=fbp                  a quick preview of a cone
        slices=100:120                             part of a volume; the same command resumes a run
        torchct -m method.beta=300,1000,3000       a sweep, ending in a table and a curve
        torchct colonography input=dicom output=out   cleansing, a mesh and fly-throughs
        torchct --check-device cuda                checks and times every path on a device

      Every setting, with its default. `method` shows kl_pwls, which method.* keys speak to:
      $CONFIG
