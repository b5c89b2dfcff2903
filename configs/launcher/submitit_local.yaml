# @package _global_
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    cpus_per_task: 1  # all jobs start at once
    timeout_min: 240
