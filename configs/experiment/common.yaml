# @package _global_
defaults:
  - _self_
  - override /hydra/job_logging: disabled
  - override /hydra/hydra_logging: disabled

preset: full         # or quick, which applies the experiment's `quick` settings
output: outputs/${hydra:job.name}/${preset}  # a study that stopped resumes from here
data: ${oc.env:TORCHCT_DATA,data}
seed: 0

hydra:
  run:
    dir: .
  output_subdir: null
  job:
    chdir: false
