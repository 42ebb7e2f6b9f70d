site_name: relaplace
site_description: State-space and mixed models in plain NumPy, by the Laplace approximation
site_dir: build/site
use_directory_urls: false  # so that the built pages open from a disk
exclude_docs: "*.py"

theme:
  name: readthedocs
  navigation_depth: 3

extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false  # One entry may describe several arguments.
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_", "!^[A-Z_]+$", "!^(by_|log_prior|expected_|interactions)"]  # and the models' own parts
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false

nav:
  - Home: index.md
  - From a formula:
      - Mixed models: formulas.md
      - Coming from glmmTMB: glmmtmb.md
  - Your own model:
      - Tutorial: tutorial.md
      - Coming from TMB: tmb.md
      - NumPy in a model: numpy.md
      - Distributions: distributions.md
      - An assessment: assessment.md
      - A survey: survey.md
  - After the fit:
      - Troubleshooting: troubleshooting.md
      - Checking a fit: checks.md
      - Predictions: predictions.md
      - Plots: plots.md
      - Beyond Laplace: integrals.md
      - Sampling: sampling.md
  - Files and reports:
      - Command line: command_line.md
      - Data files: files.md
  - Fisheries models:
      - Winter skate: models/skate.md
      - Schaefer: models/schaefer.md
      - Biomass dynamics: models/biomass_dynamic.md
      - Bay of Biscay: models/biscay.md
      - Stock and recruitment: models/stock_recruit.md
      - EqSim: models/eqsim.md
  - Reference:
      - At a glance: reference.md
      - relaplace: api/relaplace.md
      - relaplace.dist: api/dist.md
      - relaplace.plot: api/plot.md
      - relaplace_models: api/models.md
  - Background:
      - Performance: performance.md
      - Validation: validation.md
      - Architecture: architecture.md
