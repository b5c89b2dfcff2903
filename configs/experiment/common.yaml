# @package _global_
# Every experiment runs in its own output folder.
defaults:
  - _self_
  - override /hydra/job_logging: disabled

output: outputs/${hydra:job.name}/${now:%Y-%m-%d_%H-%M-%S}
seed: 0

hydra:
  run:
    dir: ${output}
  job:
    chdir: false
