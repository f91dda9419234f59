site_name: esta-jax
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
nav:
  - Getting started: index.md
  - Using it:
      - results.md
      - fitting.md
      - constraints.md
      - noise.md
      - outside.md
      - derivatives.md
      - long-runs.md
      - precision.md
      - plots.md
      - command.md
      - switching.md
  - Solvers:
      - auto.md
      - algorithms.md
      - comparators.md
  - Experiments:
      - problems.md
      - studies.md
      - reproduction.md
      - benchmarks.md
  - Reference:
      - api.md
      - limits.md
      - contributing.md
