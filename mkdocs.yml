site_name: blurid
site_description: Measure the blur in very large images, and undo it.
use_directory_urls: false  # So that the site can be read from a disk.
exclude_docs: "*.py*"
hooks: [docs/hooks.py]

# The hook keeps the repository's paths, so that a link works on the site and in a clone alike.
nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorials/satellite.md
      - docs/tutorials/chart.md
      - docs/tutorials/stars.md
      - docs/tutorials/deconvolution.md
      - docs/tutorials/archive.md
  - Guides:
      - data_README.md
      - docs/estimating.md
      - docs/corrections.md
      - docs/measuring.md
      - docs/blind.md
      - docs/quality.md
      - docs/deblurring.md
      - docs/batch.md
      - docs/pipelines.md
      - docs/scaling.md
  - Reference:
      - docs/commands.md
      - docs/api.md
      - docs/diagnostics.md
      - docs/files.md
      - docs/formats.md
      - docs/performance.md
      - CHANGELOG.md
  - The method:
      - docs/method.md
      - docs/solver.md
      - docs/paper.md
      - docs/bibliography.md
  - docs/contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [docs/style.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [docs/hooks.py:CompletedDocstrings]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_labels: false
            show_root_heading: true
            show_source: false
