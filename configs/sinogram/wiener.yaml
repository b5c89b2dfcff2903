defaults:
  - /method@wiener: wiener
