site_name: carpm
site_description: Spatial regression and disease mapping for areal data, built on PyMC
use_directory_urls: false  # so that the built site opens from a disk
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, carpm, models, notebooks]

theme:
  name: material
  font: false  # no request to a font server
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # A class documents the arguments of its `dist`, and the annotations give the types.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]

nav:
  - Start: index.md
  - Fitting: [models.md, disease-mapping.md, terms.md, several-outcomes.md, econometrics.md, distributions.md, from-other-packages.md]
  - Data: [tables.md, neighbors.md, command-line.md]
  - Results: [reports.md, comparing.md, predicting.md]
  - Examples:
      - models/README.md
      - notebooks/1_first_fit.md
      - notebooks/2_choosing_a_model.md
      - notebooks/3_objective_priors.md
      - notebooks/4_disease_mapping.md
      - notebooks/5_grids.md
      - notebooks/6_your_own_model.md
      - notebooks/7_space_and_time.md
      - notebooks/8_standardised_rates.md
  - Methods: [expectation-propagation.md, priors.md, limits.md, performance.md, validation.md, coverage.md]
  - Reference:
      - reference/carpm.md
      - reference/carpm.models.md
      - reference/carpm.plots.md
      - reference/carpm.priors.md
      - reference/carpm.datasets.md
      - reference/carpm.ops.md
  - CHANGELOG.md
  - extending.md
