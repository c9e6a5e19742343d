site_name: jfddfd
site_description: Global minimization from values alone, in JAX
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

hooks: [docs/notebooks.py]
exclude_docs: "*.py"

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_signature_annotations: false

nav:
  - Start: index.md
  - Jobs:
      - Minimize: choosing.md
      - Fit: fitting.md
      - Train: training.md
      - Sweep: sweeps.md
  - Guides:
      - optax.md
      - tracking.md
      - recipes.md
      - constraints.md
      - noise.md
      - inputs.md
      - long-runs.md
      - devices.md
  - Notebooks:
      - notebooks/1_the_paper.md
      - notebooks/2_no_gradients.md
      - notebooks/3_policy_search.md
      - notebooks/4_fitting_an_ode.md
      - notebooks/5_sweep.md
      - notebooks/6_control.md
  - Look up:
      - api.md
      - reference.md
      - status.md
      - benchmarks.md
  - Inside:
      - method.md
      - adaptive.md
      - ablation.md
      - contributing.md
