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
  - Solving:
      - index.md
      - minimize.md
      - fitting.md
      - constraints.md
      - noise.md
      - outside.md
      - derivatives.md
      - switching.md
  - Running:
      - long-runs.md
      - precision.md
      - command.md
  - Solvers:
      - auto.md
      - algorithms.md
      - own-solver.md
  - Experiments:
      - studies.md
      - problems.md
      - plots.md
      - reproduction.md
      - benchmarks.md
  - Reference:
      - api.md
      - contributing.md
