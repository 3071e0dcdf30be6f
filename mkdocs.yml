site_name: tfpipe
site_description: Time-frequency features and method comparison for archives of biosignals
copyright: tfpipe is a research tool, not a medical device. BSD 3-Clause licence.
use_directory_urls: false  # the pages also open from disk, without a server

theme:
  name: material
  font: false  # web fonts would be fetched from another site
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

exclude_docs: |
  *.py
  __pycache__/

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/signature_defaults.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started:
      - start/tutorial.md
      - start/python.md
      - start/upgrading.md
  - Guides:
      - guides/signals.md
      - guides/predict.md
      - guides/other-sites.md
      - guides/queries.md
      - guides/nightly.md
      - guides/cluster.md
      - guides/deployment.md
      - guides/plugins.md
  - Reference:
      - reference/studies.md
      - reference/archives.md
      - reference/labels.md
      - reference/segments.md
      - reference/representations.md
      - reference/methods.md
      - reference/default-study.md
      - reference/evaluation.md
      - reference/report.md
      - reference/store.md
      - reference/detection.md
      - reference/stages.md
      - reference/stationarity.md
      - reference/api.md
      - reference/glossary.md
  - Background:
      - background/validation.md
      - background/performance.md
      - background/papers.md
      - background/sources.md
      - architecture.md
      - background/internals.md
