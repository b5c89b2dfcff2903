defaults:
  - /method@kl_pwls: kl_pwls
