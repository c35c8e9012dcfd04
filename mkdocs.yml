site_name: pmhmm
site_description: Hidden Markov models for PyMC, and how many states they need
strict: true
use_directory_urls: false  # so that the built site opens from a folder too
exclude_docs: "*.py"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_source: false
            show_root_heading: true
            separate_signature: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - rivals.md
      - command.md
      - data.md
      - fitting.md
      - forecasts.md
      - backtests.md
      - covariates.md
      - tables.md
      - chains.md
      - pymc.md
      - own_model.md
  - Methods:
      - rival_method.md
      - choosing.md
      - mathematics.md
      - studies.md
      - speed.md
      - bibliography.md
  - Reference:
      - families.md
      - formulas.md
      - files.md
      - saving.md
      - limits.md
      - api/pmhmm.md
      - api/order.md
      - api/emissions.md
      - api/chains.md
      - api/tracks.md
      - api/plots.md
      - api/datasets.md
      - examples.md
  - Other packages:
      - hmmlearn.md
      - movehmm.md
      - msm.md
      - depmixs4.md
  - architecture.md
