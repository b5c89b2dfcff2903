defaults:
  - _self_
  - method: kl_pwls
  - geometry: auto
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

input: null          # a sinogram to reconstruct, or an image to simulate a scan from
phantom: shoulder    # scanned when there is no input: shoulder, shepp_logan or qa_cylinder
output: outputs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false     # whether an earlier result in the output folder may be replaced
seed: 0

grid:                # null: the file's own, or 512 pixels across the detector's field
  shape: null        # a side, or [rows,columns]
  spacing: null      # mm

dose:                # for simulated scans
  photons: 5e4       # a ray, through air, at the detector's centre
  bowtie_edge: 1.0   # the fraction of them at its ends; 1 is no bowtie filter

noise:               # variance = f exp(p / eta)
  f: null            # null: from the dose if simulated, else from the air channels
  eta: 1.0

projector:
  model: joseph      # or siddon

fbp:
  window: ramp       # or shepp-logan, cosine, hamming, hann, blackman
  cutoff: 1.0        # of the Nyquist frequency

water: 0.0192        # 1/mm, for Hounsfield units

hydra:
  # The command writes its own files, and only once it has a result.
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    name: torchct
    chdir: false
  help:
    template: |
      torchct: low-dose CT reconstruction

        torchct                                       a built-in phantom at low dose
        torchct input=scan.mat output=out             reconstruct a sinogram
        torchct input=slice.dcm dose.photons=5e4      simulate a scan of an image, then reconstruct
        torchct -m method.beta=300,1000,3000          a sweep, one folder a job

      Choices (method=fbp, geometry=parallel):
      $APP_CONFIG_GROUPS
      Settings (fbp.window=hann), with their defaults:
      $CONFIG
