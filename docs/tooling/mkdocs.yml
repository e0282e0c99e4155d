site_name: hpfr_pm
site_description: Robust functional regression for longitudinal data, on PyMC
docs_dir: ..
site_dir: ../../site
exclude_docs: |
  /tooling/*
  !/tooling/style.css
strict: true

# A page that is missing here, or a link that leads nowhere, fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Cases:
      - cases/forecast.md
      - cases/trial.md
      - cases/outliers.md
      - cases/posterior.md
  - Guide:
      - model.md
      - selection.md
      - prediction.md
      - trials.md
      - readings.md
      - workflow.md
      - markers.md
      - bayes.md
      - saved-files.md
  - Notebooks:
      - examples/mle_and_posterior.ipynb.md
      - examples/comparing_families.ipynb.md
      - examples/own_prior.ipynb.md
      - examples/joint_model.ipynb.md
  - Reference:
      - troubleshooting.md
      - other-packages.md
      - api.md
      - architecture.md
  - Methods:
      - methods/estimation.md
      - methods/forecasts.md
      - methods/tests.md
      - methods/trials.md
      - methods/readings.md
      - methods/bayes.md
      - methods/validation.md
      - methods/paper-tables.md
      - methods/performance.md
      - methods/file-format.md

theme:
  name: material
  font: false # the reader's own fonts, so that nothing is fetched
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - toc.follow
    - toc.integrate # leaves room for code of 100 columns
extra_css:
  - tooling/style.css

hooks:
  - pages.py
  - results.py
  - formulas.py
  - reference.py
  - local_search.py

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [docstrings.py]
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # a kernel takes its parameters as **fixed
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - attr_list
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub does
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
