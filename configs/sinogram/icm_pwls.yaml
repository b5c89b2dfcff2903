defaults:
  - /method@icm_pwls: icm_pwls
