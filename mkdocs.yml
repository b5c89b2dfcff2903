site_name: torchct
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
use_directory_urls: false  # so that site/index.html works from the disk
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members:
              [forward, solve, sample, weights, variance, rays, T, inverse, full_circle, shape,
               default_grid, channel_positions]
            show_bases: false
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_", "!^extra_repr$"]

nav:
  - index.md
  - Tutorials: [tutorials/scanner.md, tutorials/beta.md, tutorials/training.md, tutorials/motion.md]
  - Your scans: [conventions.md, running.md, files.md, corrections.md, hardening.md, cone.md, orbits.md, helical.md]
  - Methods: [methods.md, choosing.md, prior.md, solvers.md, noise.md, learning.md]
  - Applications: [evaluation.md, colonography.md]
  - Measured: [accuracy.md, speed.md, findings.md]
  - development.md
