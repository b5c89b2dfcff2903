defaults:
  - /method@slice_kl_pwls: slice_kl_pwls
